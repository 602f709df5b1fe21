include: "workflows/Snakefile"


# An included file cannot set the default target.
rule study:
    default_target: True
    input:
        rules.all.input,
