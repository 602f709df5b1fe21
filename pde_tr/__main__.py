from pde_tr.cli import main

main()
