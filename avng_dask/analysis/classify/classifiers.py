"""The classifiers: spectral angle mapper, maximum likelihood, SVM, random forest and k-means.

`predict` takes spectra (band, pixel) and gives labels, with NO_CLASS for none. `decide` also gives each one's margin:
how far its class is ahead of the next, in the method's own unit. scikit-learn does the fitting, but each
classifier is kept as plain arrays that can be saved, so its field names are part of the saved format.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.training import SEED, Samples
from avng_dask.analysis.multivariate import Moments, Projection, cosines, pca, principal_axes, whitening
from avng_dask.kernels.forest import LEAF, count_votes

NO_CLASS = -1
_PIXELS_AT_ONCE = 1024  # their kernel values stay in the cache
_SUMS_AT_ONCE = 2**24  # an SVM has one for each ordered pair of classes, at each pixel
_TINY = 1e-12
_TREES = 100
_NODE_COUNTS_AT_ONCE = 2**23  # scikit-learn keeps a count of every class at each node, and has up to two a sample
_KMEANS_STARTS = 4
_SHRINKAGE = 0.3  # of the mean within-class variance
_UNLABELLED_SHARE = 0.05  # of the total covariance, added to that between the classes
_MAX_AXES = 60


class Decision(NamedTuple):
    """Each is (pixel,)."""

    labels: np.ndarray
    margin: np.ndarray


def _lead(scores: np.ndarray) -> np.ndarray:
    """Of the highest of `scores` (class, pixel) over the second."""
    return np.ptp(np.partition(scores, -2, axis=0)[-2:], axis=0) if len(scores) > 1 else np.zeros(scores.shape[1])


class SpectralAngleMapper(NamedTuple):
    """Gives the class whose mean is nearest by spectral angle, if that is within `limit` radians."""

    labels: np.ndarray
    means: np.ndarray
    limit: np.ndarray

    @classmethod
    def fit(cls, samples: Samples, limit: float) -> SpectralAngleMapper:
        return cls(samples.classes, samples.means(), np.array(limit))

    def predict(self, values: np.ndarray) -> np.ndarray:
        cosine = cosines(values, self.means)
        is_near = cosine.max(axis=0) >= np.cos(min(float(self.limit), np.pi))
        return np.where(is_near, self.labels[cosine.argmax(axis=0)], NO_CLASS)

    def decide(self, values: np.ndarray) -> Decision:
        return Decision(self.predict(values), _lead(-np.arccos(cosines(values, self.means).clip(-1, 1))))


def _within_classes(values: np.ndarray, labels: np.ndarray) -> list[Moments]:
    return [Moments.of(values[:, labels == label]) for label in np.unique(labels)]


class MaximumLikelihood(NamedTuple):
    """Gaussian maximum likelihood on principal components, with equal priors."""

    labels: np.ndarray
    space: Projection
    means: np.ndarray
    whitenings: np.ndarray
    """(class, component, component)"""

    @classmethod
    def fit(cls, samples: Samples, components: int) -> MaximumLikelihood:
        """Shrinks each class's covariance towards the pooled one, so that a small class has an inverse.

        The pooled covariance weighs as much as `components` samples.
        """
        space = pca(Moments.of(samples.values))[0].leading(components)
        scores = space.apply(samples.values.astype(float))
        classes, dimensions = _within_classes(scores, samples.labels), len(space.axes)
        pooled = sum(each.scatter for each in classes) / max(len(samples.labels) - len(classes), 1)
        pooled = pooled + _TINY * max(scores.var(axis=1).sum(), _TINY) * np.eye(dimensions)
        covariances = [(each.scatter + dimensions * pooled) / (each.pixels - 1 + dimensions) for each in classes]
        means = np.array([each.mean for each in classes])
        return cls(samples.classes, space, means, np.array([whitening(each) for each in covariances]))

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.decide(values).labels

    def decide(self, values: np.ndarray) -> Decision:
        scores = self.space.apply(values).astype(float)
        best, (least, second) = np.zeros(scores.shape[1], int), np.full((2, scores.shape[1]), np.inf)
        for place, (mean, whiten) in enumerate(zip(self.means, self.whitenings, strict=True)):
            cost = ((whiten @ (scores - mean[:, None])) ** 2).sum(axis=0) - 2 * np.linalg.slogdet(whiten)[1]
            best[cost < least] = place
            np.minimum(second, np.maximum(least, cost), out=second)
            np.minimum(least, cost, out=least)
        return Decision(self.labels[best], np.log1p(np.nan_to_num(second - least, posinf=0)))


def discriminant_space(samples: Samples) -> Projection:
    """Regularised Fisher discriminant axes, weighted by how well they separate the classes, of total variance 1.

    Hundreds of bands mostly repeat the surface's brightness, which would swamp a distance. Within-class scatter is
    shrunk towards a sphere, and axes along which the class means do not differ keep a little weight.
    """
    every = Moments.of(samples.values)
    deviations = np.maximum(np.sqrt(np.diag(every.covariance)), _TINY)
    standard = (samples.values - every.mean[:, None]) / deviations[:, None]
    total = Moments.of(standard).covariance
    within = sum(each.scatter for each in _within_classes(standard, samples.labels)) / max(every.pixels - 1, 1)
    whiten = whitening(within + _SHRINKAGE * max(np.trace(within) / len(total), _TINY) * np.eye(len(total)))
    weights, axes = principal_axes(whiten @ (total - within + _UNLABELLED_SHARE * total) @ whiten.T)
    weights, axes = weights[:_MAX_AXES], axes[:_MAX_AXES] @ whiten
    variances = np.maximum((axes @ standard).var(axis=1), _TINY)
    scales = np.sqrt(weights / max(weights.sum(), _TINY) / variances)
    return Projection(every.mean, axes * scales[:, None] / deviations)


class SvmParameters(NamedTuple):
    """The penalty C, and the width of the kernel."""

    cost: float = 10
    gamma: float = 2


SVM_GRID = tuple(itertools.starmap(SvmParameters, itertools.product((10, 100), (2, 4, 0.5))))


class Svm(NamedTuple):
    """Support vector machines with a Gaussian kernel, one for each pair of classes, which vote."""

    labels: np.ndarray
    space: Projection
    """Scaled so that the kernel is exp(-distance squared)."""
    vectors: np.ndarray
    """(vector, component), class after class."""
    counts: np.ndarray
    """(class,): the number of support vectors."""
    weights: np.ndarray
    """(other class, vector), as libsvm lays them out."""
    intercepts: np.ndarray

    @classmethod
    def fit(cls, samples: Samples, parameters: SvmParameters, discriminant: Projection | None = None) -> Svm:
        """`discriminant` is `discriminant_space(samples)`, if the caller has it already."""
        from sklearn.svm import SVC

        mean, axes = discriminant or discriminant_space(samples)
        space = Projection(mean, axes * np.sqrt(parameters.gamma))
        with warnings.catch_warnings(action="ignore"):  # of classes so many that they could be measurements
            fitted = SVC(C=parameters.cost, gamma=1).fit(space.apply(samples.values.astype(float)).T, samples.labels)
        sign = -1 if len(fitted.classes_) == 2 else 1  # scikit-learn turns a lone pair round
        weights, intercepts = sign * fitted.dual_coef_, sign * fitted.intercept_
        return cls(fitted.classes_, space, fitted.support_vectors_, fitted.n_support_, weights, intercepts)

    def _decide(self, scores: np.ndarray) -> Decision:
        """From scores (component, pixel). The margin is the winner's against its closest rival."""
        vectors, ends = self.vectors.astype(np.float32), np.cumsum(self.counts)
        kernel = 2 * vectors @ scores
        kernel -= (vectors**2).sum(axis=1)[:, None]
        kernel -= (scores**2).sum(axis=0)
        np.exp(kernel.clip(-60, 0, out=kernel), out=kernel)  # far smaller numbers are slow to multiply
        spans = [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]
        sums = np.array([self.weights[:, span].astype(np.float32) @ kernel[span] for span in spans])
        votes = np.zeros((len(spans), scores.shape[1]), np.int32)
        worst = np.full(votes.shape, np.inf, np.float32)
        by_first = np.split(self.intercepts, np.cumsum(np.arange(len(spans) - 1, 1, -1)))
        for first, intercepts in enumerate(by_first):  # against each later class
            margins = sums[first, first:] + sums[first + 1 :, first] + intercepts[:, None]
            first_wins = margins > 0
            votes[first] += first_wins.sum(axis=0)
            votes[first + 1 :] += ~first_wins
            worst[first] = np.minimum(worst[first], margins.min(axis=0))
            worst[first + 1 :] = np.minimum(worst[first + 1 :], -margins)
        best = votes.argmax(axis=0)
        return Decision(self.labels[best], worst[best, np.arange(len(best))])

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.decide(values).labels

    def decide(self, values: np.ndarray) -> Decision:
        scores = self.space.apply(values).astype(np.float32)
        step = int(np.clip(_SUMS_AT_ONCE // len(self.labels) ** 2, 1, _PIXELS_AT_ONCE))
        parts = (scores[:, first : first + step] for first in range(0, scores.shape[1], step))
        return Decision(*map(np.concatenate, zip(*map(self._decide, parts), strict=True)))


def _trees(scores: np.ndarray, labels: np.ndarray) -> Iterator[Any]:
    """scikit-learn's trees for `scores` (sample, component). They are grown a few at a time, to bound the memory."""
    from sklearn.ensemble import RandomForestClassifier

    random = np.random.RandomState(SEED)  # shared, so that the trees are those of one forest with this seed
    step = max(_NODE_COUNTS_AT_ONCE // (2 * len(labels) * len(np.unique(labels))), 1)
    for first in range(0, _TREES, step):
        with warnings.catch_warnings(action="ignore"):  # of classes so many that they could be measurements
            forest = RandomForestClassifier(min(step, _TREES - first), random_state=random).fit(scores, labels)
        yield from (estimator.tree_ for estimator in forest.estimators_)


class RandomForest(NamedTuple):
    """A random forest (Breiman 2001) on the discriminant axes. The nodes of all trees are in one list."""

    labels: np.ndarray
    space: Projection
    roots: np.ndarray
    """(tree,): the index of its first node."""
    children: np.ndarray
    """(node, 2): the left and right child; or for a leaf, LEAF and its class."""
    tested: np.ndarray
    """(node,): the component that is compared with the node's threshold in `limits`."""
    limits: np.ndarray

    @classmethod
    def fit(cls, samples: Samples) -> RandomForest:
        space = discriminant_space(samples)
        roots, children, tested, limits, root = [], [], [], [], 0
        for tree in _trees(space.apply(samples.values).T, samples.labels):
            leaves = np.column_stack([np.full(tree.node_count, LEAF), tree.value[:, 0].argmax(axis=1)])
            branches = root + np.column_stack([tree.children_left, tree.children_right])
            children.append(np.where((tree.children_left < 0)[:, None], leaves, branches))
            tested.append(tree.feature.clip(0))
            limits.append(tree.threshold.copy())  # a view would keep the whole tree alive
            roots.append(root)
            root += tree.node_count
        return cls(samples.classes, space, np.array(roots), *map(np.concatenate, (children, tested, limits)))

    def _is_valid(self) -> bool:
        """Whether every index is in range. The kernel checks none, and a saved model may be damaged."""
        nodes = len(self.limits)
        if self.children.shape != (nodes, 2) or self.tested.shape != (nodes,):
            return False
        is_leaf, votes = self.children[:, 0] == LEAF, self.children[:, 1]
        leads_on = ((self.children > np.arange(nodes)[:, None]) & (self.children < nodes)).all(axis=1)
        ranges = (self.roots, nodes), (self.tested, len(self.space.axes)), (votes[is_leaf], len(self.labels))
        return bool((is_leaf | leads_on).all()) and all(((index >= 0) & (index < size)).all() for index, size in ranges)

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.labels[self._votes(values).argmax(axis=1)]

    def decide(self, values: np.ndarray) -> Decision:
        votes = self._votes(values)
        return Decision(self.labels[votes.argmax(axis=1)], _lead(votes.T) / len(self.roots))

    def _votes(self, values: np.ndarray) -> np.ndarray:
        """(pixel, class)"""
        if not self._is_valid():
            raise ValueError("the trees are damaged")
        scores = np.ascontiguousarray(self.space.apply(values).T, np.float32)
        votes = np.zeros((len(scores), len(self.labels)), np.int32)
        indices = (np.ascontiguousarray(each, np.int64) for each in (self.roots, self.children, self.tested))
        count_votes(scores, *indices, np.ascontiguousarray(self.limits, float), votes)
        return votes


class KMeansClusters(NamedTuple):
    """k-means on principal components. Each cluster has a label."""

    labels: np.ndarray
    space: Projection
    centres: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, count: int, components: int) -> KMeansClusters:
        """Finds `count` clusters of `values` (band, pixel), labelled from the largest to the smallest."""
        from sklearn.cluster import KMeans

        space = pca(Moments.of(values))[0].leading(components)
        scores = space.apply(values.astype(float)).T
        count = min(count, len(np.unique(scores, axis=0)))
        fitted = KMeans(count, n_init=_KMEANS_STARTS, random_state=SEED).fit(scores)
        order = np.argsort(-np.bincount(fitted.labels_, minlength=count), kind="stable")
        return cls(np.arange(count), space, fitted.cluster_centers_[order])

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        return ((self.centres**2).sum(axis=1)[:, None] - 2 * self.centres @ self.space.apply(values)).argmin(axis=0)

    def labelled_by(self, samples: Samples) -> KMeansClusters:
        """Each cluster takes the commonest class of the samples in it, or that of the nearest if it holds none."""
        counts = np.zeros((len(self.centres), samples.labels.max() + 1), int)
        np.add.at(counts, (self._nearest(samples.values), samples.labels), 1)
        scores = self.space.apply(samples.values)
        nearest = samples.labels[((scores**2).sum(axis=0) - 2 * self.centres @ scores).argmin(axis=1)]
        return self._replace(labels=np.where(counts.any(axis=1), counts.argmax(axis=1), nearest))

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.labels[self._nearest(values)]

    def decide(self, values: np.ndarray) -> Decision:
        """A cluster is found without the classes, and so has no margin."""
        return Decision(self.predict(values), np.zeros(values.shape[1]))


Classifier = SpectralAngleMapper | MaximumLikelihood | Svm | RandomForest | KMeansClusters
METHODS: dict[str, type[Classifier]] = {
    "sam": SpectralAngleMapper,
    "likelihood": MaximumLikelihood,
    "svm": Svm,
    "forest": RandomForest,
    "kmeans": KMeansClusters,
}
