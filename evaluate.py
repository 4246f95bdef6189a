from fourier_ocp.cli.evaluate import main

if __name__ == "__main__":
    main()
