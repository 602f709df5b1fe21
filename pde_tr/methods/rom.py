"""The reduced-order trust region of Ulbrich's slides: every step comes from a reduced model, for as long as one serves."""

from pde_tr.methods.adaptive import adaptive
from pde_tr.methods.multilevel import multilevel_plan
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Plan
from pde_tr.problem.options import ROM


def rom(options: ROM, setting: Setting) -> Plan[Solution]:
    return (
        adaptive(options.adaptive, setting, options)
        if options.adaptive
        else multilevel_plan(setting, options, options.radius).plan
    )
