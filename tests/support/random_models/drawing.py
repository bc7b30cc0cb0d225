"""Draw a valid recipe from a seed. Every rate is about one for each lifetime."""

import random

import numpy as np

from tests.support.random_models.recipes import Bell, Kernel, Population, Recipe, Sex, Sum

# One of a few; round the width of a vector; past the first growth of the arrays; and past the
# sizes at which the mesh, the partition, the mesh for founders, and prefetching start.
SIZES = [1, 2, 3, 15, 16, 17, 40, 70, 140, 300, 450, 1200, 2300]
HUGE = 21_000
UNITS = [1.0, 1.0, 1e-9, 1e-3, 365.0, 1e13]

# The chance of each feature. A theme changes some, so that a few dozen seeds reach every path.
CHANCES = {
    "fast": 0.2,
    "community": 0.5,
    "stages": 0.4,
    "ages": 0.35,
    "space": 0.3,
    "moves": 0.5,
    "sex": 0.3,
    "time": 0.4,
    "resource": 0.3,
    "sum": 0.4,
    "kernel_sum": 0.45,
    "competition": 0.5,
    "birth_kernel": 0.12,
    "has_age_dependent_kernels": 0.25,
    "unusual": 0.15,  # what thinning cannot do, or what cannot be traced
    "saturating": 0.25,
    "steep": 0.1,  # a mortality whose rise with age is a trait
    "narrow": 0.1,
    "direct": 0.35,
    "huge": 0.0,
}
_PLAIN = dict.fromkeys(CHANCES, 0.0) | {"competition": 1.0}
THEMES = {
    "mixed": {},
    "plain": _PLAIN | {"fast": 0.4, "direct": 0.3, "birth_kernel": 0.3, "unusual": 0.2},
    "shared sums": {"community": 1, "kernel_sum": 1, "direct": 0.8, "has_age_dependent_kernels": 0},
    "mesh": _PLAIN | {"fast": 1},
    "ages": {"fast": 0, "ages": 1, "direct": 0.2},
    "partition": _PLAIN | {"narrow": 1, "time": 0.3, "sex": 0.2, "ages": 0.2, "resource": 0.2},
    "space": {"fast": 0, "space": 1, "competition": 0.9, "direct": 0.15, "unusual": 0},
    "sex": {"sex": 1},
    "environment": {"time": 1, "resource": 0.7, "sum": 1, "unusual": 0.3},
    "everything": dict.fromkeys(CHANCES, 0.8) | {"fast": 0, "unusual": 0, "direct": 0.4, "huge": 0},
    "loose bounds": {"fast": 0, "direct": 0, "unusual": 0, "ages": 0.7, "space": 0, "narrow": 0}
    | {"has_age_dependent_kernels": 0, "steep": 1, "kernel_sum": 0.7, "saturating": 1},
    "large": {
        "huge": 0.3,
        "fast": 0,
        "direct": 0,
        "unusual": 0,
        "has_age_dependent_kernels": 0,
        "narrow": 0,
    },
}

OF_TRAITS = [
    "np.exp(-x[0] ** 2 / 8)",
    "(1 + 0.5 * np.tanh(x[-1]))",
    "np.exp(np.sin(2 * x[0]))",
    "(1.5 if x[0] > 0.3 else 0.6)",
    "(0.5 + min(abs(x[0]), 1))",
]
SMOOTH = 3  # the first so many of those, and of the kernels
OF_TIME = [
    "(1 + 0.8 * np.sin(3 * {t}))",
    "(1 + 0.7 * np.cos(2 * {t} + x[0]))",
    "(2.0 if {t} % 1 < 0.4 else 0.3)",
    "SEASONS[int(3 * {t}) % 5]",
    "CULLS.get(int(2 * {t}) % 4, 0.7)",
    "(0.4 + 2 * np.cos({t}) ** 20)",
    "special.i0(2 * np.cos(2 * {t})) / 1.5",
    "np.interp({t} % 4, DAYS, RAIN)",
    "[0.3, 1.9, 0.8][int(2 * {t}) % 3]",
    "HARVESTS[int(2 * {t}) % 3][int(abs(x[0]) * 3) % 4]",
    "(0.5 / ({t} % 2) if {t} % 2 > 0.25 else 1.0)",
]
UNBOUNDED_OF_TIME = [
    "(0.3 + max(0, 2 * np.sqrt(np.sin(5 * {t}))))",
    "(0.4 + special.jv(1.5, {t} % 7) ** 2 * 5 * ({t} % 1 < 0.5))",
    "(0.4 + counted(2 * {t} % 3) / 2)",
]
OF_AGE = [
    "(1.6 if {age} > 0.4 else 0.4)",
    "(0.5 + {age} / (1 + {age}))",
    "(0.4 + ({age} > x[0]))",
    "(0.6 + np.sqrt({age} - 0.3) / (1 + {age}) if {age} > 0.3 else 0.6)",
    "HARVESTS[int(x[0] > 0.3), np.searchsorted([0.2, 0.5, 1.5], {age})]",
    "(0.4 + GAMMA.pdf({age}))",
    "(0.3 + LOGNORMAL.pdf({age}) / LOGNORMAL.sf({age}))",
]
STEEP = "1e-3 * np.exp(min((3 + 2 * np.tanh(2 * x[0])) ** 2 * {age}, 30))"
KERNELS = [
    ("1.5 / (1 + np.exp(-3 * (other[0] - x[0])))", 1.5),
    ("1 / (1 + (other[0] - x[0]) ** 2)", 1.0),
    ("np.exp(-((other[0] - x[0] - 0.2) ** 2))", 1.0),
    ("np.maximum(0, 1.2 - abs(other[0] - x[0]))", 1.2),
    ("1.0", 1.0),
]
PREFERENCES = ["np.exp(-((other[0] - x[0]) ** 2))", "(0.2 + (other[-1] > x[-1]))"]


class _Draw:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.theme = list(THEMES)[seed % len(THEMES)]
        chances = CHANCES | THEMES[self.theme]
        self.has = {name: self.random.random() < chance for name, chance in chances.items()}
        if self.has["fast"]:
            self.has.update(ages=False, space=False)
        self.has["has_age_dependent_kernels"] &= self.has["ages"]
        self.is_smooth = self.theme == "mesh"
        self.size = self._size()
        self.has["unusual"] &= self.size <= 300
        self.can_thin = True
        self.recipe = Recipe(
            seed=seed,
            unit=self.pick(UNITS),
            edge=self.pick([None, None, "clip", "reflect", "redraw", "wrap"][: 6 - self.is_smooth]),
            spread=1.5 if self.has["narrow"] else self.pick([0.0, 0.3, 1.0, 1.5]),
            options={"ancestry": self.chance(0.3)},
            has_ages=self.has["ages"],
        )
        self.loci = self.pick([None, 1, 5, 40]) if self.recipe.edge not in (None, "wrap") else None
        if self.has["space"]:
            lengths = [self.pick([1.0, 2.5]) for _ in range(self.pick([1, 2, 2]))]
            self.recipe.space = lengths, [self.pick(["wrap", "reflect"]) for _ in lengths]

    def pick(self, options):
        return self.random.choice(options)

    def chance(self, probability):
        return self.random.random() < probability

    def _size(self):
        if self.has["huge"]:
            return HUGE
        if self.theme in ("mesh", "partition", "large"):
            return self.pick(SIZES[-3 if self.theme == "mesh" else -2 :])
        if self.theme == "loose bounds":
            return self.pick(SIZES[-5:-1])
        if self.has["has_age_dependent_kernels"]:  # the direct method costs N² there
            return self.pick(SIZES[:7])
        return self.pick(SIZES[: -2 if self.has["space"] and self.has["direct"] else None])

    # Functions

    def rate(self, level, terms=()):
        """level times some factors, plus these terms; and all that in the model's unit."""
        unit = self.recipe.unit
        factors = [self.pick(OF_TRAITS[: SMOOTH if self.is_smooth else None])] * self.chance(0.6)
        if self.has["time"] and self.chance(0.5):
            factors.append(self.of_time())
        if self.has["ages"] and self.chance(0.5):
            factors.append(self.pick(OF_AGE).format(age=f"(age / {unit!r})"))
        if self.has["space"] and self.chance(0.3):
            factors.append(f"(1 + 0.6 * np.cos(6 * position[{self.pick([0, -1])}]))")
        if not (factors or terms):
            return level / unit
        return f"({' + '.join([' * '.join([repr(level), *factors]), *terms])}) / {unit!r}"

    def of_time(self):
        is_unbounded = self.has["unusual"] and self.size <= 70 and self.chance(0.6)
        self.can_thin &= not is_unbounded
        return self.pick(UNBOUNDED_OF_TIME if is_unbounded else OF_TIME).format(t=self.clock())

    def clock(self):
        """It runs faster for a large population, which is followed for less time."""
        return f"(t / {self.recipe.unit / max(1, self.size / 100)!r})"

    def kernel(self, d):
        """`d` is None between populations that differ in their number of traits."""
        if self.has["narrow"]:
            text = "np.exp(-(((other[0] - x[0]) / 0.06) ** 2))"
            is_own = d is None or (d == 1 and self.chance(0.4))
            return (
                Kernel(text) if is_own else Kernel(covariance=np.diag([0.002 * d**3] * d).tolist())
            )
        if d and self.chance(0.5):
            if self.recipe.edge != "wrap" and self.chance(0.25):
                self.can_thin &= d < 3  # there its bound is so loose that only "auto" is quick
                flow = 0.3 * np.cos(np.arange(d * d) + 2.0).reshape(d, d)
                return Kernel(flow=flow.tolist(), covariance=np.eye(d).tolist())
            variances = [self.pick([0.5, 1.5]) * d for _ in range(d)]
            return Kernel(covariance=(np.diag(variances) + 0.2 * self.chance(0.4)).tolist())
        text, bound = self.pick(KERNELS[: SMOOTH if self.is_smooth else None])
        if self.has["has_age_dependent_kernels"] and self.chance(0.7):
            forms = ["(0.5 + 0.5 * (other_age > age))", "1 / (1 + other_age / {!r})"]
            text += " * " + self.pick(forms).format(self.recipe.unit)
        if self.has["space"] and self.chance(0.3):
            turns = 2 * np.pi / self.recipe.space[0][0]
            text += f" * (0.6 + 0.4 * np.cos({turns!r} * other_position[0]))"
        return Kernel(text, bound if self.chance(0.3) else None)

    def crowd(self, population, size):
        """Roughly the sum of a kernel over so many."""
        area = np.prod(self.recipe.space[0]) if population.interaction else 1.0
        return float(max(size, 2) / area * (0.04 if self.has["narrow"] else 0.6))

    def capacity(self, population):
        height = self.crowd(population, population.size) * self.recipe.unit ** (
            1 / population.exponent
        )
        forms = [height, Bell(height, 3.0, 2), Bell(height, 2.5, 4), f"{height!r} * {OF_TRAITS[1]}"]
        forms += [f"{height!r} * (1 + position[0] / 3)"] * self.has["space"]
        if self.has["has_age_dependent_kernels"]:
            forms.append(f"{height!r} * (1 + age / {self.recipe.unit!r})")
        return self.pick(forms)

    # Populations

    def add_populations(self):
        recipe = self.recipe
        count = self.pick([1, 2, 2, 3]) if self.has["community"] else 1
        count = max(count, 2) if self.theme == "shared sums" else count
        names = ["a", "b", "c"][:count] if self.has["community"] else [None]
        is_staged = self.has["stages"] and count > 1
        d = 1 if self.is_smooth else self.pick([1, 1, 2, 3])
        for number, name in enumerate(names):
            is_kin = number == 0 or (number == 1 and is_staged) or self.chance(0.6)
            size = self.size if number == 0 else self.pick([0, self.size // 3 + 1, self.size // 2])
            recipe.populations[name] = Population(size, d if is_kin else d % 3 + 1)
            self.give_body(recipe.populations[name])
        for name in names:
            self.give_heredity(recipe.populations[name])
        if is_staged:
            self.join(recipe.populations["a"], recipe.populations["b"])
        self.add_environment()
        for name in names:
            self.give_rates(name, recipe.populations[name])

    def give_body(self, population):
        unit = self.recipe.unit
        if self.has["ages"] and self.chance(0.6):
            population.max_age = self.pick([1.5, 3.0]) * unit
        if self.has["space"]:
            ranges = [0.03, 0.06] if self.size > 200 else [0.08, 0.2, None]
            population.interaction = self.pick(ranges)
            population.dispersal = self.pick([0.0, 0.05, 0.5] if self.size < 200 else [0.05, 0.5])
            population.move_rate = 1.5 / unit * self.has["moves"]

    def give_heredity(self, population):
        if self.has["sex"]:
            preferences = [None, Kernel(covariance=np.eye(population.d).tolist())]
            preferences += [Kernel(text, self.pick([None, 1.2])) for text in PREFERENCES]
            if not self.has["fast"]:  # these may leave a mother with no father
                preferences.append(Kernel("1.0 * (abs(other[0] - x[0]) < 0.55)"))
                preferences += [Kernel("1.0 * (other_age > age / 2)")] * 2 * self.has["ages"]
            population.sex = Sex(self.loci, self.pick(preferences))
        elif self.chance(0.9):
            size = self.pick([0.02, 0.1, "0.05 + 0.03 * np.sin(x[0])"])
            probability = self.pick([1.0, 0.3, "0.5 + 0.4 * np.cos(x[0])"])
            population.mutation = self.pick(["uniform", "gaussian"]), size, probability

    def join(self, first, second):
        """Make two populations the stages, or the patches, of one species."""
        self.recipe.transitions.append(("b", "a", self.rate(1.0)))
        if self.chance(0.5):
            first.offspring = "b"
        else:
            self.recipe.transitions.append(("a", "b", self.rate(0.5)))

    def add_environment(self):
        recipe = self.recipe
        names = list(recipe.populations)
        scale = max(recipe.size, 2)
        if self.has["sum"] or self.has["resource"]:
            weight = self.pick([None, OF_TRAITS[1], OF_TRAITS[3]])
            recipe.sums["n"] = Sum(self.some_of(names), weight)
        if self.has["resource"]:
            supply = f"(1 + 0.8 * np.sin(2 * {self.clock()}))" if self.chance(0.5) else "1"
            speed = self.pick([2, 2, 300]) / recipe.unit
            recipe.resources["food"] = f"{speed!r} * ({supply} - food * (0.5 + n / {2 * scale}))"
        if self.has["resource"] and self.chance(0.4):  # which no rate reads
            recipe.resources["waste"] = f"(food - 0.3 * waste) / {recipe.unit!r}"
        for key in ["near", "far"][: self.has["kernel_sum"] * self.pick([1, 1, 2])]:
            over = names if self.theme == "shared sums" else self.some_of(names)
            sizes = {each.d for each in recipe.populations.values()}
            kernel = self.kernel(sizes.pop() if len(sizes) == 1 else None)
            recipe.sums[key] = Sum(over, self.pick([None, None, OF_TRAITS[1]]), kernel)

    def reads_more_than_traits(self):
        """Whether kernels may be given ages or positions."""
        return self.has["space"] or self.has["has_age_dependent_kernels"]

    def some_of(self, names):
        return self.random.sample(names, self.random.randint(1, len(names)))

    def give_rates(self, name, population):
        recipe = self.recipe
        losses = []
        gains = ["0.4 * food"] * ("food" in recipe.resources and self.chance(0.8))
        for key, total in recipe.sums.items():
            size = max(sum(recipe.populations[each].size for each in total.over), 2)
            term = f"({key} / {(self.crowd(population, size) if total.kernel else size)!r})"
            forms = [term, term, f"{term} ** 2", f"{term} * {OF_TRAITS[0]}"]
            forms += [f"{term} * {self.of_time()}"] * (self.has["time"] and self.chance(0.5))
            if self.has["saturating"] and self.chance(0.7):
                self.can_thin &= not (total.kernel and self.reads_more_than_traits())
                forms = [f"2 * {term} / (1 + {term})", f"({term} * {OF_TRAITS[1]}) ** 1.5"]
                forms += [f"2 * (1 - np.exp(-{term} * {OF_TRAITS[0]}))"]
            losses.append(f"0.4 * {self.pick(forms)}")
            if name not in total.over and self.chance(0.5):
                gains.append(f"0.2 * {term}")
        is_regulated = any(name in each.over for each in recipe.sums.values())
        if self.has["competition"] or not is_regulated:
            population.competition = self.kernel(population.d)
            if self.theme != "mesh" and not self.has["narrow"]:
                population.exponent = 1.5 if self.has["unusual"] else self.pick([1, 1, 1, 2])
            self.can_thin &= population.exponent != 1.5
            population.capacity = self.capacity(population)
        if self.has["steep"] and self.has["ages"] and not self.has["direct"] and self.size > 100:
            self.can_thin = False  # only "auto" gives each individual a bound of its own
            losses.append(STEEP.format(age=f"(age / {recipe.unit!r})"))
        is_table = population.max_age and self.chance(0.4)
        gains += [f"0.5 * LIFE_TABLE[int(5 * age / {population.max_age!r})]"] * bool(is_table)
        population.birth = self.rate(0.7 if gains else 1.1, gains)
        population.mortality = self.rate(self.pick([0.0, 0.2, 0.2, 0.4]), losses)
        if self.has["birth_kernel"] and population.competition and population.exponent == 1:
            population.birth_kernel = Kernel("0.2 * " + KERNELS[1][0])

    def choose_options(self):
        recipe = self.recipe
        if not self.has["fast"]:
            methods = ["auto", "thinning"] if self.can_thin else ["auto"]
            recipe.options["method"] = "direct" if self.has["direct"] else self.pick(methods)
            return
        may_pair = len(recipe.populations) == 1 and (self.size > 2 or not self.has["sex"])
        recipe.options["algorithm"] = self.pick(["max-death", "paired"][: 1 + may_pair])
        recipe.options["rank"] = self.pick(["rate", "growth"][: 2 - bool(recipe.transitions)])
        recipe.options["method"] = "direct" if self.has["direct"] else "auto"


def draw(seed):
    """The recipe of a seed."""
    drawing = _Draw(seed)
    drawing.add_populations()
    drawing.choose_options()
    return drawing.recipe
