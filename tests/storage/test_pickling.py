"""Models, results and studies survive pickling."""

import pickle

import jgmm
from tests import designs
from tests.designs import formula
from tests.tables import Z


def test_models_results_and_studies_can_be_pickled():
    data = designs.linear_data()
    for model in (jgmm.GMM(designs.moment, designs.START), formula("y ~ 1 + [x ~ z1 + z2]")):
        result = pickle.loads(pickle.dumps(model)).fit(data)
        assert pickle.loads(pickle.dumps(result)).summary() == model.fit(data).summary()
    plain = jgmm.GMM(lambda t, x: x - t, 0.0, vectorized=True, jit=False)
    for study in (
        jgmm.fit_many(plain, Z.reshape(3, -1)),
        jgmm.bootstrap(plain.fit(Z), replications=3),
    ):
        assert pickle.loads(pickle.dumps(study)).summary() == study.summary()
