"""`unips train`. The runtime finds it through the `unips.commands` entry point."""

import argparse
from dataclasses import fields
from pathlib import Path

from unips.console import one_line
from unips.errors import require_extra
from unips.limits import MAX_THREADS, check_number
from unips.options import MAPPING_HELP, MAPPINGS
from unips_model.training.settings import NANO_RATE, PAPER_RATE, STATES, Settings
from unips_model.variants import VARIANTS

SUMMARY = "train a model on your own imagery, or fine-tune one"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folders",
        nargs="+",
        type=Path,
        metavar="PATH",
        help="folders of imagery, with or without a PAN; for the paper's network, also .h5 files of pairs",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the checkpoint's folder; a run in it is resumed")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--model", choices=VARIANTS, help="the variant to train from scratch (default: %(default)s)")
    start.add_argument("--init", metavar="MODEL", help="fine-tune this checkpoint or bundle, or the shipped nano")
    add("--mapping", choices=MAPPINGS, help=MAPPING_HELP)
    add("--peak", type=float, help="what the paper's network divides the images by (default: from their values)")
    add("--validation", nargs="+", type=Path, default=[], metavar="PATH", help="held-out imagery for the plot")
    add("--iterations", type=int, help="(default: %(default)s)")
    add("--batch", type=int, help="new crops in each iteration, for each process (default: %(default)s)")
    add("--crop", type=int, help="a crop's side in pixels (default: %(default)s)")
    add("--rate", type=float, help=f"the peak learning rate (default: {NANO_RATE} for nano, and else {PAPER_RATE})")
    add(
        "--states",
        choices=STATES,
        help="learn on the paper's noisy states; on the sampler's own; on the first step alone, which is fastest; or "
        "on the later steps alone, which leaves one step's result as it is (auto: own for nano)",
    )
    add("--seed", type=int, help="(default: %(default)s)")
    add("--threads", type=int, help="CPU threads (default: all cores)")
    add("--save-every", type=float, default=120, metavar="SECONDS", help="(default: %(default)s)")
    add("-q", "--quiet", action="store_true", help="no progress bar")
    parser.set_defaults(**vars(Settings()))


def run(args: argparse.Namespace) -> None:
    settings = Settings(**{field.name: getattr(args, field.name) for field in fields(Settings)})
    check_number("--save-every", args.save_every, 0, 1e6)
    require_extra("training", "train", "torch", "matplotlib")
    import torch
    from threadpoolctl import threadpool_limits

    from unips_model.training.loop import train

    if args.threads is not None:
        check_number("--threads", args.threads, 1, MAX_THREADS, whole=True)
        torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    try:
        with threadpool_limits(1, "blas"):  # NumPy's matrices are small here, and its idle threads would spin.
            train(args.folders, args.out, settings, args.validation, args.save_every, args.quiet)
    finally:
        torch.set_flush_denormal(False)
    if not args.quiet:
        print(one_line(f"Wrote {args.out}. Use it with: unips sharpen --model {args.out} PAN MS OUT"))
