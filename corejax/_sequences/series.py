from .orders import limit_of


def resummed(sums, noise, usable):
    return limit_of(sums, noise, usable * sums.shape[-1])
