"""The two-leg ladder as a chain of plaquettes, handed to TeNPy's infinite DMRG."""

import tenpy

import corejax as cj

# A block is two rungs, and keeps their singlet and their lowest triplet.
S = cj.sites.Spin(1 / 2).S
ladder = cj.models.ladder().with_symmetries({"Sz": cj.Symmetry.u1((S(0, 0) + S(0, 1))[2])})
effective = cj.renormalize(ladder, cj.Scheme(block=2, keep=4, range=3)).hamiltonian
model = cj.interop.to_tenpy(effective, conserve=True)

state = tenpy.MPS.from_lat_product_state(model.lat, [["0"]])
options = {
    "trunc_params": {"chi_max": 10},
    "max_E_err": 1e-5,
    "max_S_err": 1e-2,
    "max_trunc_err": 1,
}
tenpy.TwoSiteDMRGEngine(state, model, options | {"N_sweeps_check": 2, "mixer": False}).run()
energy = model.H_MPO.expectation_value(state) / 4
print(f"energy per spin: {energy:.4f}; the known value is -0.5780")
