"""Trains through 1,000 random bit flips, and ends with the very weights of a run that had none."""

import contextlib
import logging
import random
from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

import checknn
import fashion_mnist as fashion

Stage = Literal["forward", "backward", "weight_grad"]


class Flip(NamedTuple):
    layer: int
    stage: Stage
    position: int
    bit: int


def draw(rng: random.Random, model: nn.Sequential, rows: int) -> Flip:
    """Any bit of any element of any product or activation."""
    widths = (784, 512, 512, 256, 256, 10)
    sites: list[tuple[int, Stage, int]] = []
    for i, layer in enumerate(model):
        sites.append((i, "forward", rows * widths[i + 1]))
        if i > 0:
            sites.append((i, "backward", rows * widths[i]))
        if isinstance(layer, nn.Linear):
            sites.append((i, "weight_grad", layer.weight.numel()))
    i, stage, size = rng.choice(sites)
    return Flip(i, stage, rng.randrange(size), rng.randrange(32))


def in_checked(model: nn.Sequential, flip: Flip) -> checknn.Injection:
    return checknn.inject(model[flip.layer], flip.stage, flip.position, bit=flip.bit)


@contextlib.contextmanager
def in_plain(model: nn.Sequential, flip: Flip) -> Iterator[None]:
    def corrupt(tensor: Tensor) -> None:
        words = tensor.data.view(-1).view(torch.int32)
        words[flip.position] ^= -(1 << 31) if flip.bit == 31 else 1 << flip.bit

    def on_input(_layer: nn.Module, args: tuple[Tensor]) -> None:
        args[0].register_hook(corrupt)

    layer = model[flip.layer]
    if flip.stage == "forward":
        hook = layer.register_forward_hook(lambda _layer, _args, output: corrupt(output))
    elif flip.stage == "backward":
        hook = layer.register_forward_pre_hook(on_input)
    else:
        hook = layer.get_parameter("weight").register_hook(corrupt)
    with hook:
        yield


def main() -> None:
    parser = fashion.argument_parser(__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    args = parser.parse_args()
    train, test = fashion.load(args.data, "train"), fashion.load(args.data, "t10k")
    logging.getLogger("checknn").setLevel(logging.ERROR)

    clean, clean_optimizer = fashion.classifier()
    fashion.train_epoch(clean, clean_optimizer, train)
    plain, plain_optimizer = fashion.classifier()
    checked, optimizer = fashion.classifier()
    # The audit finds smaller flips, but takes its turns by the clock, so it would spoil rehearsals.
    monitor = checknn.protect(checked, optimizer, on_mismatch="repair", audit=0)

    print(f"\nTraining under {args.faults:,} random bit flips in products and activations")
    rng = random.Random(0)
    steps = -(-len(train[1]) // fashion.BATCH)
    when = rng.choices(range(steps), k=args.faults)
    too_small = repaired = in_exponent = 0
    for step, batch in enumerate(fashion.batches(train)):
        # A tiny flip cannot be told from rounding. Rehearse each, to set those aside.
        flips: dict[tuple[int, Stage, int], Flip] = {}
        while len(flips) < when.count(step):
            flip, before = draw(rng, checked, len(batch[1])), monitor.stats.faults
            with in_checked(checked, flip):
                fashion.backward(checked, batch)
            if monitor.stats.faults > before:
                flips[flip[:3]] = flip
            else:
                too_small += 1

        before = monitor.stats.repaired
        with contextlib.ExitStack() as stack:
            for flip in flips.values():
                stack.enter_context(in_checked(checked, flip))
                stack.enter_context(in_plain(plain, flip))
                in_exponent += 23 <= flip.bit < 31
            fashion.backward(checked, batch)
            fashion.backward(plain, batch)
        optimizer.step()
        plain_optimizer.step()
        repaired += monitor.stats.repaired - before
        if step % 50 == 0:
            print(f"  step {step:3}  {repaired:4} results repaired", flush=True)

    pairs = zip(checked.parameters(), clean.parameters(), strict=True)
    identical = all(a.view(torch.int32).equal(b.view(torch.int32)) for a, b in pairs)
    print(f"  {args.faults:,} flips, {in_exponent} of them in exponents, in {repaired} results")
    print(f"  {too_small:,} more were too small to detect, and were left out")
    print(f"  no faults:   test accuracy {fashion.accuracy(clean, test):.1%}")
    print(f"  unprotected: test accuracy {fashion.accuracy(plain, test):.1%}")
    print(f"  protected:   test accuracy {fashion.accuracy(checked, test):.1%}")
    if not identical:
        raise SystemExit("The protected weights differ from the fault-free run's.")
    print("  The protected weights equal the fault-free run's, bit for bit.")


if __name__ == "__main__":
    main()
