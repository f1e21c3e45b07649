"""Mutual TLS 1.3 as ISO 15118-20 has it, and a lab's private certificates.

`folder` holds the files, which `keeper` writes and `pem` reads. `gate` decides who may shake
hands, `stream` is one connection, and `channel` is its TLS, with no I/O.
"""
