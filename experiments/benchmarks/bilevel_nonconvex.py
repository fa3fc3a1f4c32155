"""Bilevel programs with nonconvex followers, against brute force on a grid.

"KKT form" is the least F if any stationary point of the follower counts as a response. Where it
lies below the optimum, a method that trusts the KKT conditions gives a wrong answer.

Usage: python -m experiments.benchmarks.bilevel_nonconvex [names] [--random 0]
"""

import argparse
import collections

import jax

import pnlp_jax as pn
from experiments.shared.report import details, print_header, print_row, timed
from tests.nonconvex_bilevel import AGREEMENT, GAMES, Game, random_game


def compare(name: str, game: Game) -> str:
    solution, seconds = timed(lambda: jax.block_until_ready(game.solve()))
    best, value = game.brute_force(), float(solution.F) / game.units[2]
    if not solution.success:
        verdict = pn.Status(int(solution.status)).name.lower()
    elif not game.is_feasible(solution.x, solution.y):
        verdict = "FALSE SUCCESS"
    else:
        verdict = "solved" if value <= best + AGREEMENT else "local"
    values = (f"{F:.4f}" for F in (game.brute_force(kkt=True), best, value))
    print_row([name, *values, verdict, f"{seconds:.2f}"])
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(GAMES)}")
    parser.add_argument("--random", type=int, default=0, help="how many random programs to add")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    games = {name: GAMES[name] for name in arguments.names or GAMES}
    games |= {f"random {seed}": random_game(seed) for seed in range(arguments.random)}
    seconds = timed(lambda: jax.block_until_ready(GAMES["two_wells"].solve()))[1]
    with details():
        print(f"The compilation that all share took {seconds:.0f} s.")
        print_header("Problem", "KKT form", "Grid", "solve_bilevel", "Verdict", "Seconds")
        verdicts = collections.Counter(compare(name, game) for name, game in games.items())
    outcomes = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"Of {len(games)} programs with nonconvex followers: {outcomes}.")


if __name__ == "__main__":
    with pn.execution("compiled"):
        main()
