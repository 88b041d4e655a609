"""oneDNN's products, on any processor, against those in float64."""

import random

import pytest
import torch

from flat_trl.models import products

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This PyTorch has no oneDNN.")


@pytest.fixture
def calls(monkeypatch):
    """The shapes of the products that oneDNN does."""
    shapes, product = [], products._product

    def counted(left, *others):
        shapes.append(tuple(left.shape))
        return product(left, *others)

    monkeypatch.setattr(products, "_mkl_is_slow", lambda: True)
    monkeypatch.setattr(products, "_product", counted)
    return shapes


def matrix(rows, columns, rng):
    layouts = [
        lambda: torch.randn(rows, columns),
        lambda: torch.randn(columns, rows).T,
        lambda: torch.randn(rows + 3, columns)[3:],
        lambda: torch.randn(rows, 2 * columns)[:, ::2],
        lambda: torch.randn(rows, columns + 5)[:, 5:],
        lambda: torch.randn(1, columns).expand(rows, columns),
    ]
    return rng.choice(layouts)()


def test_products_are_right_in_every_layout(calls):
    rng = random.Random(0)
    torch.manual_seed(0)
    with products.fast_products():
        for _ in range(150):
            rows, inner, columns = (rng.choice([0, 1, 2, 130, 130, 257, 257, 300]) for _ in range(3))
            left, right = matrix(rows, inner, rng), matrix(inner, columns, rng)
            bias = rng.choice([torch.randn(columns), torch.randn(2 * columns)[::2], torch.randn(rows, columns)])
            factors = rng.choice([{}, {}, {"alpha": 0.5}, {"beta": 2}])
            exact = left.double() @ right.double()
            summed = factors.get("beta", 1) * bias.double() + factors.get("alpha", 1) * exact
            torch.testing.assert_close(left @ right, exact.float(), atol=2e-4, rtol=0)
            torch.testing.assert_close(torch.addmm(bias, left, right, **factors), summed.float(), atol=2e-4, rtol=0)
    assert len(calls) >= 15


def test_a_layers_gradients_are_right(calls):
    torch.manual_seed(0)
    values = [torch.randn(shape, requires_grad=True) for shape in ((3, 50, 200), (120, 200), (120,))]
    exact = torch.autograd.grad(torch.nn.functional.linear(*(v.double() for v in values)).sin().sum(), values)
    with products.fast_products():
        found = torch.autograd.grad(torch.nn.functional.linear(*values).sin().sum(), values)
    assert len(calls) == 3  # forward, to the inputs and to the weights
    torch.testing.assert_close(found, exact, atol=2e-3, rtol=0)


def test_the_usual_kernel_is_back_after_an_error(calls):
    square = torch.ones(128, 128)
    with pytest.raises(RuntimeError, match="cannot be multiplied"), products.fast_products():
        with products.fast_products():
            square @ square
        square @ square
        square @ torch.ones(130, 128)
    assert (square @ square == 128).all()
    assert len(calls) == 2


def test_bfloat16_by_way_of_float32_has_the_same_values_and_gradients(monkeypatch):
    def attended(values, weight):
        own = torch.nn.functional.linear(values, weight)
        result = torch.nn.functional.scaled_dot_product_attention(own, own, own, torch.ones(9, 9).tril().bool())
        return result, *torch.autograd.grad(result.sin().sum(), (values, weight))

    torch.manual_seed(0)
    given = [(torch.randn(shape) / 3).bfloat16().requires_grad_() for shape in ((2, 3, 9, 16), (8, 16))]
    monkeypatch.setattr(products, "_bfloat16_is_slow", lambda: True)
    with products.fast_products():
        found = attended(*given)
    for own, exact in zip(found, attended(*(own.double() for own in given)), strict=True):
        assert own.dtype == torch.bfloat16 and (own - exact).norm() < 0.02 * exact.norm()


def test_attention_does_without_cudnn_only_inside():
    assert torch.backends.cuda.cudnn_sdp_enabled()
    with products.fast_products():
        assert not torch.backends.cuda.cudnn_sdp_enabled()
    assert torch.backends.cuda.cudnn_sdp_enabled()
