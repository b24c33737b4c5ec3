"""Manifests of files, of optimizers and of wrapped models."""

import json
import os
import subprocess
import sys

import pytest
import safetensors.torch
import torch
import transformers as hf
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import checknn
from checknn._commands.main import main
from helpers import flip, mlp, train_step
from ranks import on_ranks

SIZES = {
    "vocab_size": 64,
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}


def llama():
    return hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES, tie_word_embeddings=True))


def mixtral():
    return hf.MixtralForCausalLM(
        hf.MixtralConfig(**SIZES, num_key_value_heads=2, num_local_experts=3)
    )


def vit():
    return hf.ViTModel(hf.ViTConfig(**SIZES, image_size=16))


def named(reports):
    return [f"{report.layer}.{report.tensor}" for report in reports]


def flip_in_file(path, tensor):
    data = bytearray(path.read_bytes())
    data[data.index(tensor.detach().contiguous().view(torch.uint8).numpy().tobytes())] ^= 1
    path.write_bytes(data)


SAVERS = {
    "safetensors": lambda model, path: safetensors.torch.save_model(model, path),
    "torch.save": lambda model, path: torch.save(model.state_dict(), path),
    "before zip": lambda model, path: torch.save(
        model.state_dict(), path, _use_new_zipfile_serialization=False
    ),
    "shards": lambda model, path: model.save_pretrained(path, max_shard_size="8KB"),
}


@pytest.mark.parametrize("build", [llama, mixtral, vit])
@pytest.mark.parametrize("saver", SAVERS)
def test_a_model_and_its_file_verify_each_other(saver, build, tmp_path):
    model, path = build(), tmp_path / "saved"
    SAVERS[saver](model, path)
    of_model, of_file = checknn.manifest(model), checknn.manifest(path)
    of_model.save(tmp_path / "manifest.json")
    assert checknn.verify(path, tmp_path / "manifest.json") == checknn.verify(model, of_file) == []
    for parameter in model.parameters():
        flip(parameter.view(-1), 0, 0)
        for reports in (checknn.verify(model, of_file), checknn.verify(model, of_model)):
            assert len(reports) == 1
        flip(parameter.view(-1), 0, 0)


@pytest.mark.parametrize("saver", SAVERS)
def test_the_commands_name_a_flipped_bit_once(saver, tmp_path, capsys):
    model, path, listed = llama(), tmp_path / "saved", str(tmp_path / "manifest.json")
    SAVERS[saver](model, path)
    assert (
        main(["manifest", str(path), "--output", listed])
        == main(["verify", str(path), listed])
        == 0
    )
    shards = path / "model.safetensors.index.json"
    file = (
        path / json.loads(shards.read_text())["weight_map"]["model.embed_tokens.weight"]
        if path.is_dir()
        else path
    )
    flip_in_file(file, model.lm_head.weight)
    capsys.readouterr()
    assert main(["verify", str(path), listed, "--json"]) == 1
    printed = capsys.readouterr()
    (report,) = json.loads(printed.out)["reports"]
    assert report["layer"] in ("lm_head", "model.embed_tokens")
    assert printed.err == ""


@pytest.mark.parametrize("lost", ["experts.1.w2", "experts"])
def test_a_file_must_hold_split_tensors_in_one_form_or_the_other(lost, tmp_path):
    model = mixtral()
    model.save_pretrained(tmp_path)
    split, expected = (
        safetensors.torch.load_file(tmp_path / "model.safetensors"),
        checknn.manifest(model),
    )
    for whole, missing in ((split, lost), (model.state_dict(), "experts.down_proj")):
        rest = {name: tensor for name, tensor in whole.items() if missing not in name}
        assert len(checknn.verify(rest, expected)) == len(whole) - len(rest) > 0
        assert checknn.verify(model, checknn.manifest(rest)) != []


def test_a_released_manifest_keeps_its_wrappers_names_and_its_unsaved_buffers():
    model = nn.Sequential(checkpoint_wrapper(nn.Linear(4, 4)))
    model.register_buffer("scale", torch.rand(4), persistent=False)
    named_as_then = {
        "0._checkpoint_wrapped_module." + name: each
        for name, each in model[0]._checkpoint_wrapped_module.named_parameters()
    }
    released = checknn.manifest(named_as_then | {"scale": model.scale})
    assert checknn.verify(model, released) == []
    flip(model.scale, 0, 0)
    assert named(checknn.verify(model, released)) == ["the model.scale"]


def test_a_bfloat16_llama_verifies_after_it_is_reloaded(tmp_path):
    model = llama().bfloat16()
    model.save_pretrained(tmp_path)
    assert (
        checknn.verify(hf.LlamaForCausalLM.from_pretrained(tmp_path), checknn.manifest(model)) == []
    )


def test_an_optimizers_state_and_settings_are_covered(tmp_path):
    model = mlp()
    optimizer = torch.optim.AdamW(model.parameters())
    train_step(model, optimizer, torch.randn(8, 24))
    everything = {
        "model": model.state_dict(),
        "optimizer": optimizer.state_dict(),
        "epoch": 3,
        "seed": 2**63 + 1,
    }
    of_optimizer, of_everything = checknn.manifest(optimizer), checknn.manifest(everything)
    torch.save(everything, tmp_path / "all.pt")
    assert checknn.verify(tmp_path / "all.pt", of_everything) == []
    flip_in_file(tmp_path / "all.pt", optimizer.state[model[0].weight]["exp_avg"])
    assert named(checknn.verify(tmp_path / "all.pt", of_everything)) == [
        "optimizer.state.0.exp_avg"
    ]
    resumed = torch.optim.AdamW(model.parameters())
    resumed.load_state_dict(torch.load(tmp_path / "all.pt")["optimizer"])
    resumed.param_groups[0]["lr"] *= 2
    assert named(checknn.verify(resumed, of_optimizer)) == ["param_groups.0.lr", "state.0.exp_avg"]
    assert named(checknn.verify(everything | {"seed": 2**63}, of_everything)) == ["the model.seed"]


@pytest.mark.filterwarnings("ignore")
def test_a_quantised_model_verifies_its_file(tmp_path):
    model, other = (torch.ao.quantization.quantize_dynamic(mlp()) for _ in range(2))
    torch.save(model.state_dict(), tmp_path / "int8.pt")
    assert checknn.verify(tmp_path / "int8.pt", checknn.manifest(model)) == []
    assert checknn.verify(tmp_path / "int8.pt", checknn.manifest(other)) != []


def test_another_type_or_a_prefix_is_one_report():
    model = llama()
    expected = checknn.manifest(model=model)
    wrapper = nn.ModuleDict({"net": model})
    (report,) = checknn.verify(model=wrapper, path=expected)
    assert 'have the prefix "net."' in report.message
    (report,) = checknn.verify(model, checknn.manifest(wrapper))
    assert 'lack the prefix "net."' in report.message
    flip(model.model.norm.weight, 0, 0)
    assert named(checknn.verify(wrapper, expected))[1:] == ["model.norm.weight"]
    (report,) = checknn.verify(model.half(), expected)
    assert "20 tensors are float16, expected float32" in report.message


def test_tied_tensors_that_have_come_apart_are_each_compared():
    model = llama()
    expected, state = checknn.manifest(model), model.state_dict()
    for name in ("lm_head.weight", "model.embed_tokens.weight"):
        assert named(checknn.verify(state | {name: state[name] + 1}, expected)) == [name]
    del state["lm_head.weight"], state["model.embed_tokens.weight"]
    assert len(checknn.verify(state, expected)) == 1


def test_odd_containers_lose_no_tensor():
    nested = {
        "a.b": torch.ones(2),
        "a": {"b": torch.ones(2)},
        3: [None, "text", (torch.ones(2).numpy(),)],
    }
    nested["itself"] = nested
    expected = checknn.manifest(nested)
    for values in (nested["a.b"], nested["a"]["b"], nested[3][2][0]):
        values += 1
    assert len(checknn.verify(nested, expected)) == 3


@pytest.mark.parametrize("saver", ["safetensors.torch.save_file", "torch.save"])
def test_a_file_is_read_in_bounded_memory(saver, tmp_path):
    program = f"""
import pathlib, sys, torch, safetensors.torch, checknn
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
{saver}({{"weight": torch.ones(1 << 26)}}, sys.argv[1])
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = peak()
checknn.manifest(sys.argv[1])
print((peak() - before) >> 10)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    mebibytes = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path / "large"], env=environment
    )
    (tmp_path / "large").unlink()
    assert int(mebibytes) < 128  # Half of the file.


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def truncated(save):
    def write(path):
        save(llama(), path)
        os.truncate(path, path.stat().st_size - 30)

    return write


def without_a_shard(path):
    SAVERS["shards"](llama(), path)
    min(path.glob("*.safetensors")).unlink()


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.touch(), "truncated"),
        (lambda path: path.mkdir(), "no weights"),
        (os.mkfifo, "not a regular file"),
        (lambda path: path.write_text("version https://git-lfs"), "Git LFS"),
        (truncated(SAVERS["safetensors"]), "truncated"),
        (truncated(SAVERS["torch.save"]), "Copy or save it again"),
        (without_a_shard, "is missing"),
        (lambda path: torch.save({"note": "text"}, path), "no tensors"),
        (lambda path: torch.save({"a": Trap(path.with_name("trap"))}, path), "weights_only"),
    ],
)
def test_a_bad_checkpoint_exits_with_two_and_runs_no_code(write, words, tmp_path, capsys):
    write(tmp_path / "bad")
    assert main(["manifest", str(tmp_path / "bad"), "--output", str(tmp_path / "out")]) == 2
    assert words in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} <= {"bad"}


def test_the_output_never_replaces_the_checkpoint(tmp_path):
    path = tmp_path / "model.safetensors"
    safetensors.torch.save_model(mlp(), path)
    assert main(["manifest", str(tmp_path), "--output", str(path)]) == 2
    assert safetensors.torch.load_file(path)


def wrapped(rank):
    def seeded():
        torch.manual_seed(0)
        return llama()

    expected, model = checknn.manifest(seeded()), seeded()
    model.model.layers[0] = checkpoint_wrapper(model.model.layers[0])
    compiled = torch.compile(nn.parallel.DistributedDataParallel(model), backend="eager")
    assert checknn.verify(compiled, expected) == []
    assert checknn.verify(compiled.state_dict(), checknn.manifest(compiled)) == []
    assert checknn.verify(compiled, checknn.manifest(compiled.state_dict())) == []

    model, mesh = seeded(), init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicas", "shards"))
    for part in (*model.model.layers, model):
        fully_shard(part, mesh=mesh)
    with torch.no_grad():
        model(torch.ones(1, 4, dtype=torch.long))
    assert checknn.compare_replicas(model) == checknn.verify(model, expected) == []
    assert checknn.verify(seeded(), checknn.manifest(model)) == []
    with pytest.raises(ValueError, match="not replicas"):
        checknn.compare_replicas(model, mesh.get_group("shards"))
    if rank == 3:
        flip(model.lm_head.weight.to_local(), (0, 0), 0)
    assert [report.rank for report in checknn.compare_replicas(model)] == [1, 3]
    assert len(checknn.verify(model, expected)) == (rank >= 2)


def test_wrapped_and_sharded_models_verify():
    on_ranks(4, wrapped)
