from xgeb.cli import main

main()
