"""Runs a study and writes results/report.html. Without --configfile, that is the quick study."""


include: "workflows/rules/common.smk"
include: "workflows/rules/runs.smk"
include: "workflows/rules/report.smk"


rule all:
    default_target: True
    input:
        "results/report.html",
        "logs/verdict.txt",
