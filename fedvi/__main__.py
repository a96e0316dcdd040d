from fedvi.cli import main

main()
