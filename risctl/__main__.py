from risctl.cli import main

main()
