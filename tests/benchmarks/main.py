"""The rows of the other tables that a user decides by. The manual shows these."""

from tests.benchmarks import floor, peers
from tests.benchmarks.harness import Row, duration, memory, print_row

NAMES = (
    "vcov_hc HC3",
    "vcov_cluster",
    "vcov_newey_west, 30 lags",
    "vcov_hc HC3, PyTorch",
    "vcov_cluster, PyTorch",
    "vcov_cluster, 100,000 x 200, 1,000 clusters",
    "10,000 fits of 100 x 5, with HC3",
    "vcov_hc HC3, 100 x 5",
    "vcov_cluster, 100 x 5",
    "infer CR2, 1,000 x 4, 50 clusters",
    "infer HC2, 2,100 rows, 300 dummies",
    "infer CR2, unit and year effects",
    "Fit and vcov_cluster, three factors, random firms",
    "Fit and vcov_cluster, three factors, firms in turn",
    "Fit and vcov_cluster, three factors, rare local moves",
    "wild_bootstrap_test C, k = 10, 50 clusters",
)
BESIDE_ONE_PRODUCT = (
    "vcov_cluster, a frame with integers and booleans",
    "vcov_cluster CR2",
    "vcov_newey_west, 30 lags",
)


def rows(on):
    yield from (row for row in peers.rows(on) if row.name in NAMES and not row.peer_name.startswith("our CR"))
    for name, ours, product in floor.rows(on):
        if name in BESIDE_ONE_PRODUCT:
            yield Row(name, ours, "X.T @ X", lambda product=product: on.timer(product))


def comparison(ours, theirs):
    ratio, word = (theirs / ours, "fast") if theirs > ours else (ours / theirs, "slow")
    return "As fast" if peers.as_ratio(ratio) == "1" else f"{peers.as_ratio(ratio)} times as {word}"


def run(on, wanted):
    print_row("Call", "Time", "Extra memory", "Peer", "Ours is", header=True)
    for row in filter(lambda row: wanted(row.name), rows(on)):
        used, ((ours, theirs),) = peers.measure(on, row, thread_counts=[2])
        result = "not run" if theirs is None else comparison(ours, theirs)
        print_row(row.name, duration(ours), memory(used), row.peer_name, result)
