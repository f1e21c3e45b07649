from evcell.cli import main

main()
