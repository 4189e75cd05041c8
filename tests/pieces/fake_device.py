"""A device that is not the CPU, for a machine that has none. Import it only in a process of its own.

Its tensors wrap CPU tensors. It has no float64 and no factorisations, refuses to mix with the CPU,
and counts each time that the host would have to wait for it.
"""

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

aten = torch.ops.aten
waits = []


class Backend(backend_registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.zeros(1, dtype=torch.uint8))
    set_rng_state = staticmethod(lambda state, device=None: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])


backend_registration._setup_privateuseone_for_python_backend("fake", Backend())
DEVICE = torch.device("fake:0")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype is torch.float64:
            raise TypeError("no float64 here")
        form = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        wrapper = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **form
        )
        wrapper.inner = inner
        return wrapper

    def numpy(self, force=False):
        assert force, "NumPy cannot read a device's memory"
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.numpy(force=True).tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, _, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


def dispatch(operator, args, kwargs):
    name, leaves = operator.overloadpacket.__name__, tree_leaves((args, kwargs))
    assert not any(word in name for word in ("linalg_eig", "svd", "_qr", "geqrf", "cholesky")), name
    local = [t for t in leaves if type(t) is torch.Tensor and t.ndim and t.is_floating_point()]
    assert name == "copy_" or not local, f"{name} mixes devices"
    to_host = (args[0].device if name == "copy_" else kwargs.get("device") or DEVICE).type == "cpu"
    if to_host or name in ("_local_scalar_dense", "equal", "nonzero"):
        waits.append(name)
    wrappers = {id(leaf.inner): leaf for leaf in leaves if isinstance(leaf, Remote)}
    args, kwargs = tree_map(on_host, (args, kwargs))
    result = operator(*args, **kwargs)
    return result if to_host else tree_map_only(torch.Tensor, lambda t: rewrap(t, wrappers), result)


def on_host(leaf):
    if isinstance(leaf, torch.device):
        return torch.device("cpu")
    return leaf.inner if isinstance(leaf, Remote) else leaf


def rewrap(inner, wrappers):
    if (old := wrappers.get(id(inner))) is None:
        return Remote(inner)
    if old.shape != inner.shape:
        old.data = Remote(inner)
    return old


def allocator(operator):
    return lambda *args, **kwargs: dispatch(operator, args, kwargs)


library = torch.library.Library("aten", "IMPL")
library.impl("empty.memory_format", allocator(aten.empty.memory_format), "PrivateUse1")
library.impl("empty_strided", allocator(aten.empty_strided.default), "PrivateUse1")
library.impl(
    "_copy_from",
    lambda source, target, _=False: dispatch(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)
