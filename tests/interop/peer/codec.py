"""The package's codec, EXIficient, as a filter: a JSON document to EXI in hex, or back."""

import json
import sys

from common import prepare, say


def convert(codec, namespace, document=None, exi=None):
    if exi is None:
        return {"exi": codec.encode(json.dumps(document), namespace).hex()}
    document = json.loads(codec.decode(bytes.fromhex(exi), namespace))
    return {"document": document, "xml": codec.exi_codec.getDecodedExi()}


if __name__ == "__main__":
    codec = prepare()
    say(ready=True)
    for line in sys.stdin:
        try:
            say(**convert(codec, **json.loads(line)))
        except Exception as error:  # the package raises nothing finer
            say(error=str(error)[:500])
