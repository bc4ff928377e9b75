def fit(arguments, config):
    from .fitting import fit

    fit(config, arguments.out, arguments.overwrite)
