def is_leader_problem(model, objective):
    return False
