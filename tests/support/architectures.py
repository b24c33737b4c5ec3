"""Small models of the main kinds, with random weights."""

from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor, nn

_TEXT: dict[str, Any] = {
    "vocab_size": 128,
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}


class Scores(nn.Module):
    """Gives a Hugging Face model's logits."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input: Tensor) -> Tensor:
        logits: Tensor = self.model(input).logits
        return logits


class WithCache(Scores):
    """Reads a prompt, and then two tokens one at a time."""

    def forward(self, input: Tensor) -> Tensor:
        cache, logits = None, []
        for part in input.tensor_split([-2, -1], dim=1):
            output = self.model(part, past_key_values=cache, use_cache=True)
            cache = output.past_key_values
            logits.append(output.logits)
        return torch.cat(logits, dim=1)


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(128, 32)
        self.lstm = nn.LSTM(32, 48, num_layers=2, batch_first=True)
        self.head = nn.Linear(48, 10)

    def forward(self, input: Tensor) -> Tensor:
        scores: Tensor = self.head(self.lstm(self.embedding(input))[0])
        return scores


def _tokens() -> Tensor:
    return torch.randint(3, 128, (3, 20))


def _images() -> Tensor:
    return torch.randn(4, 3, 32, 32)


def _encoder() -> nn.Module:
    return Scores(hf.RobertaForMaskedLM(hf.RobertaConfig(**_TEXT)))


def _decoder() -> nn.Module:
    return WithCache(hf.MistralForCausalLM(hf.MistralConfig(**_TEXT, num_key_value_heads=2)))


def _experts() -> nn.Module:
    experts = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
    return Scores(
        hf.Qwen3MoeForCausalLM(hf.Qwen3MoeConfig(**_TEXT, **experts, num_key_value_heads=2))
    )


def _vit() -> nn.Module:
    config = hf.ViTConfig(**_TEXT, image_size=32, patch_size=8, num_labels=10)
    return Scores(hf.ViTForImageClassification(config))


def _cnn() -> nn.Module:
    config = hf.ResNetConfig(
        embedding_size=16, hidden_sizes=[16, 32], depths=[1, 1], layer_type="basic", num_labels=10
    )
    return Scores(hf.ResNetForImageClassification(config))


def _fused() -> nn.Module:
    layer = nn.TransformerEncoderLayer(64, 4, 128, batch_first=True)
    return nn.Sequential(nn.Embedding(128, 64), nn.TransformerEncoder(layer, 2), nn.Linear(64, 10))


ARCHITECTURES: dict[str, tuple[Callable[[], nn.Module], Callable[[], Tensor]]] = {
    "encoder": (_encoder, _tokens),
    "decoder": (_decoder, _tokens),
    "experts": (_experts, _tokens),
    "vit": (_vit, _images),
    "cnn": (_cnn, _images),
    "lstm": (Recurrent, _tokens),
    "fused": (_fused, _tokens),
}


def build(name: str, dtype: torch.dtype = torch.float32) -> tuple[nn.Module, Tensor]:
    """A model and an input for it, the same each time."""
    torch.manual_seed(0)
    make_model, make_input = ARCHITECTURES[name]
    model, input = make_model().to(dtype), make_input()
    return model, input.to(dtype) if input.is_floating_point() else input
