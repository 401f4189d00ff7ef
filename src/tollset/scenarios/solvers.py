"""The solvers and options that a scenario may name. Others could run programs or write files."""

import re
from collections.abc import Mapping

from tollset.errors import InputError, listing

# Tolerances, limits and choices of method, as patterns. Letter case does not matter.
HARMLESS = {
    "highs": r"\w+_(tolerance|gap|limit|strategy)|presolve|solver|parallel|threads|random_seed|"
    r"run_crossover|output_flag|log_to_console|mip_(max_\w+|heuristic_effort|detect_symmetry)|"
    r"(small|large)_matrix_value|infinite_(cost|bound)|objective_(bound|target)",
    "ipopt": r"(\w+_)?tol|(max|acceptable)_iter|max_(cpu|wall)_time|max_soc|mu_\w+|print_level|sb|"
    r"bound_(relax_factor|push|frac)|nlp_scaling_\w+|obj_scaling_factor|hessian_approximation|"
    r"limited_memory_\w+|linear_solver|mumps_\w+|honor_original_bounds|warm_start_\w+|"
    r"mehrotra_algorithm|expect_infeasible_problem|fixed_variable_treatment",
    "gurobi": r"\w+tol|\w+limit|mipgap(abs)?|method|nodemethod|threads|presolve|crossover|seed|"
    r"cuts|numericfocus|mipfocus|integralityfocus|heuristics|scaleflag|outputflag|"
    r"logtoconsole|nonconvex|barhomogeneous|dualreductions|symmetry|aggregate|cutoff",
    "xpress": r"\w+tol|\w+stop|\w+limit|max(time|node|mipsol)|threads|presolve|crossover|scaling|"
    r"defaultalg|randomseed|outputlog|cutstrategy|heur(emphasis|strategy)",
    "scip": r"(limits|numerics|randomization)/\w+|display/verblevel|lp/(threads|\w+algorithm)|"
    r"(presolving|separating|propagating)/max\w+|parallel/maxnthreads",
    "glpk": r"tmlim|memlim|mipgap|seed|(no)?(presol|scale|intopt|steep|relax)|primal|dual|simplex|"
    r"interior|exact|xcheck|cuts|gomory|mir|cover|clique|fpump|dfs|bfs|bestb|bestp",
    "cbc": r"\w+tolerance|ratio(gap)?|allow(ablegap)?|sec(onds)?|max(nodes|solutions|iterations)|"
    r"threads|presolve|preprocess|scaling|cuts|heuristics|random(cbc)?seed|log(level)?|cutoff",
    "cplex": r"(\w+[_. ])?tolerances[_. ]\w+|mip[_. ]limits[_. ]\w+|timelimit|threads|mipgap|"
    r"(lp|qp)method|emphasis[_. ]\w+|randomseed|preprocessing[_. ]presolve",
    "mosek": r"(msk_)?dpar(am)?[._]\w+|(msk_)?ipar(am)?[._](num_threads|optimizer|presolve_use)",
}
# Pyomo's further interfaces to the same solvers.
NAME = re.compile(rf"(?:appsi_|cy)?({'|'.join(HARMLESS)})(?:_direct|_persistent)?(?:_v2)?")
# A word or a number. On a solver's command line, anything else could be a further option.
SETTING = re.compile(r"[A-Za-z][\w-]*|[-+]?[\d.]+(e[-+]?\d+)?|", re.ASCII)
ADVICE = "If you trust the file, pass --trust, or trust=True to read_study"


def require_harmless(name: str, options: Mapping[str, object]) -> None:
    if not (known := NAME.fullmatch(name.lower())):
        raise InputError(
            f"a scenario may name the solvers {listing(HARMLESS, 20)}, and not {name!r}. {ADVICE}"
        )
    for option, setting in options.items():
        if not re.fullmatch(HARMLESS[known[1]], option, re.ASCII | re.IGNORECASE):
            raise InputError(f"{name}'s option {option!r} is not known to be harmless. {ADVICE}")
        if not isinstance(setting, int | float) and not SETTING.fullmatch(str(setting)):
            raise InputError(f"{name}'s option {option} must be a number or a word. {ADVICE}")
