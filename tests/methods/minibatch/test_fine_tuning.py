"""A pretrained encoder from Hugging Face, under a new head."""

import pytest
import torch
import torch.nn.functional as F

from examples.fine_tune import Classifier, encode
from torch_srd import SRDescent, group_means

WORDS = {"good": ["great", "lovely", "superb", "fun"], "bad": ["awful", "dull", "poor", "nasty"]}
ROWS = [
    (f"a {word} {thing}", label, thing)
    for label, words in WORDS.items()
    for word in words
    for thing in ("film", "phone")
]


@pytest.mark.parametrize("autocast", [False, True])
def test_the_first_steps_learn_and_leave_the_encoder_unharmed(autocast):
    (ids, labels, groups), model = encode(ROWS), Classifier(2)
    # Two layers are enough, and bfloat16 is slow on a CPU.
    del model.encoder.encoder.layer[2:]
    model.encoder.encoder.layer[0].requires_grad_(False)
    frozen = [p.clone() for p in model.parameters() if not p.requires_grad]

    def closure():
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            return group_means(F.cross_entropy(model(ids), labels, reduction="none"), groups)

    @torch.no_grad()
    def state():
        model.eval()
        features, loss = model.encoder(ids).last_hidden_state.mean(1), closure().max()
        model.train()
        return features, loss

    (features, loss), opt = state(), SRDescent(model.parameters())
    for _ in range(8):
        opt.step(closure)
    assert opt.info.minibatch and state()[1] < loss
    assert F.cosine_similarity(state()[0], features).min() > 0.9
    assert all(map(torch.equal, frozen, (p for p in model.parameters() if not p.requires_grad)))
