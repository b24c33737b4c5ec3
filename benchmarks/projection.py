"""Projects the cost of checking on a GPU, from what the simulated device logs."""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import checknn
import fused
import simulated

# An H100 SXM's data sheet, and the share of it that good kernels reach.
BYTES_PER_SECOND = 0.85 * 3.35e12
FLOPS = {"Float": 0.7 * 67e12, "BFloat16": 0.7 * 989e12, "Half": 0.7 * 989e12}
MULTIPROCESSORS = 132
SHORTEST_KERNEL = 2e-6
HOST_PER_LAUNCH = 5e-6
# Through Python. `make test-triton` measures the part that needs no GPU.
HOST_PER_TRITON_LAUNCH = 40e-6
PER_WAIT = 20e-6


def device_seconds(event: simulated.Event) -> float:
    arithmetic = event.flops / FLOPS.get(event.dtype, FLOPS["Float"])
    share = min(1, event.programs / MULTIPROCESSORS) or 1
    return max(SHORTEST_KERNEL, event.bytes / (share * BYTES_PER_SECOND), arithmetic)


def host_seconds(event: simulated.Event) -> float:
    return HOST_PER_TRITON_LAUNCH if event.op.startswith(fused.PREFIX) else HOST_PER_LAUNCH


def seconds(log: simulated.Log) -> float:
    """The device begins a kernel once the host has launched it and the one before has ended."""
    host = device = 0.0
    for event in log:
        if event.kind == "launch":
            host += host_seconds(event)
            device = max(device, host) + device_seconds(event)
        else:
            host = device = max(host, device) + PER_WAIT
    return device


@dataclasses.dataclass
class Workload:
    model: nn.Module
    loss: Callable[[bool], Tensor]
    """Told whether it is only warming up, for which a smaller batch will do."""
    optimizer: torch.optim.Optimizer | None = None

    def __call__(self, is_warming_up: bool) -> None:
        with torch.set_grad_enabled(self.optimizer is not None):
            loss = self.loss(is_warming_up)
        if self.optimizer is not None:
            torch.autograd.backward(loss)
            self.optimizer.step()
            self.optimizer.zero_grad()


def small_layers(device: torch.device) -> Workload:
    layers = (layer for _ in range(9) for layer in (nn.Linear(64, 64), nn.Tanh()))
    model, input = nn.Sequential(*layers).to(device), torch.randn(32, 64).to(device)
    return Workload(
        model, lambda _: model(input).square().mean(), torch.optim.AdamW(model.parameters())
    )


def llama(device: torch.device, tokens: tuple[int, int], trains: bool) -> Workload:
    """One layer of a model of about a billion parameters, and its share of the vocabulary."""
    from transformers import LlamaConfig, LlamaForCausalLM  # noqa: PLC0415  # Slow to import.

    config = LlamaConfig(
        vocab_size=2048,
        hidden_size=2048,
        intermediate_size=5632,
        num_hidden_layers=1,
        num_attention_heads=16,
    )
    model = LlamaForCausalLM(config).to(device, torch.bfloat16)
    batch = torch.randint(config.vocab_size, tokens).to(device)

    def loss(is_warming_up: bool) -> Tensor:
        part = batch[:1, :1088] if is_warming_up else batch
        result: Tensor = model(part, labels=part if trains else None)[0]
        return result

    return Workload(model, loss, torch.optim.AdamW(model.parameters()) if trains else None)


WORKLOADS: dict[str, Callable[[torch.device], Workload]] = {
    "AdamW step, 18 small layers": small_layers,
    "Llama layer, AdamW step on 8,192 tokens": lambda device: llama(device, (4, 2048), True),
    "Llama layer, prefill of 8,192 tokens": lambda device: llama(device, (4, 2048), False),
    "Llama layer, one token for each of 64": lambda device: llama(device, (64, 1), False),
}


def log_of(make: Callable[[torch.device], Workload], **options: Any) -> simulated.Log:
    torch.manual_seed(0)
    work = make(simulated.load())
    if options:
        checknn.protect(work.model, work.optimizer, audit=0, **options)
    work(True)
    work(True)
    with simulated.logged() as log:
        work(False)
    return log


def dearest(log: simulated.Log, plain: simulated.Log) -> str:
    added: collections.Counter[str] = collections.Counter()
    for sign, events in ((1, log), (-1, plain)):
        for event in events:
            added[event.op] += round(sign * 1e9 * device_seconds(event))
    return ", ".join(f"{op} {time / added.total():.0%}" for op, time in added.most_common(5))


@contextlib.contextmanager
def triton_screens() -> Iterator[None]:
    """They pass their self-test in the interpreter. After that, their launches are only logged."""
    launch = fused.interpret
    with fused.kernels(lambda *arguments: launch(*arguments)):
        assert checknn._C.describe_screens(simulated.load()) == "Triton"
        launch = fused.only_log
        yield


def main() -> None:
    print("A projection for an H100 SXM, as ratios to the unchecked work. No GPU was measured.\n")
    print("| Work | Level | Screens | Launches | Bytes | Waits | Time | Idle | Dearest additions |")
    print("| --- " * 9 + "|")
    plains = {name: log_of(make) for name, make in WORKLOADS.items()}
    for screens, chosen in (("Triton", triton_screens), ("ATen", contextlib.nullcontext)):
        with chosen():
            for name, level in itertools.product(WORKLOADS, ("operators", "layers")):
                plain, log = plains[name], log_of(WORKLOADS[name], level=level)
                traffic = sum(event.bytes for event in log) / sum(event.bytes for event in plain)
                idle = 1 - sum(map(device_seconds, log.of("launch"))) / seconds(log)
                print(
                    f"| {name} | {level} | {screens} | {log.launches / plain.launches:.1f} "
                    f"| {traffic:.1f} | {log.waits - plain.waits} "
                    f"| {seconds(log) / seconds(plain):.2f} | {idle:.0%} | {dearest(log, plain)} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
