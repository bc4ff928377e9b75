"""The paper's equations and a device's loop, written out literally. Shares no code with the package."""

import numpy as np
from scipy.linalg import block_diag, convolution_matrix, toeplitz


def correlation_matrix(x, lags):
    """E[x x'] with the biased estimate: the signals are zero outside the recording."""
    data = np.hstack([convolution_matrix(channel, lags) for channel in x])
    return data.T @ data / x.shape[-1]


class Dense:
    def __init__(self, scene, spec, path_taps, curve=None):
        x = scene.speech + scene.noise
        if spec.normalize:
            x = x / np.sqrt(np.mean(x[scene.reference] ** 2))
        channels, self.spec = len(x), spec
        self.latencies = [spec.latency_ff] * (channels - 1) + [spec.latency_fb]
        self.lags = path_taps + spec.taps - 1 + max(self.latencies)
        self.R = correlation_matrix(x, self.lags)
        self.lambda_max = np.linalg.eigvalsh(self.R)[-1]
        beta_ff = self.lambda_max / 1e4 if spec.beta_ff is None else spec.beta_ff
        beta_fb = 30 * beta_ff if spec.beta_fb is None else spec.beta_fb
        self.B = np.diag(np.repeat([beta_ff] * (channels - 1) + [beta_fb], spec.taps))
        self.H = np.hstack([convolution_matrix(reir, self.lags) for reir in scene.reirs])
        self.q = np.eye(channels * self.lags)[-self.lags]
        self.target = spec.alpha * np.eye(len(self.H))[scene.anticausal + spec.delay]
        self.W = np.eye(len(self.H)) if curve is None else toeplitz(np.fft.irfft(curve)[: len(self.H)])

    def G(self, path):
        longest = max(self.latencies)
        delayed = [np.pad(path, (latency, longest - latency)) for latency in self.latencies]
        return block_diag(*[convolution_matrix(each, self.spec.taps) for each in delayed])

    def solve(self, paths, weights=None):
        matrix, vector, mu = self.B.copy(), 0, self.spec.mu
        shares = np.ones(len(paths)) if weights is None else np.array(weights)
        for path, share in zip(paths, shares / shares.sum(), strict=True):
            G = self.G(path)
            matrix += share * (G.T @ self.R @ G + mu * G.T @ self.H.T @ self.W @ self.H @ G)
            vector += share * (G.T @ self.R @ self.q - mu * G.T @ self.H.T @ self.W @ (self.target - self.H @ self.q))
        free = len(matrix) - self.spec.taps * self.spec.feedforward_only
        w = np.pad(-np.linalg.solve(matrix[:free, :free], vector[:free]), (0, len(matrix) - free))
        return w.reshape(-1, self.spec.taps)

    def cost(self, weight, path):
        w = weight.ravel()
        a = self.q + self.G(path) @ w
        error = self.H @ a - self.target
        return a @ self.R @ a + w @ self.B @ w + self.spec.mu * error @ self.W @ error


def run_loop(control, x, path, feedback=None, feedback_model=None, limit=np.inf, switch=None):
    """Inner microphone and loudspeaker, one sample at a time. Needs latencies of at least one sample."""
    weight, model = control.weight.detach().numpy(), control.internal_model.numpy()
    latencies = [control.latency_ff] * (len(x) - 1) + [control.latency_fb]
    inputs, e, y = np.zeros_like(x), np.zeros(x.shape[-1]), np.zeros(x.shape[-1])

    def fir(taps, signal, n):
        return sum(tap * signal[n - lag] for lag, tap in enumerate(taps) if lag <= n)

    for n in range(x.shape[-1]):
        y[n] = np.clip(sum(fir(weight[k], inputs[k], n - latencies[k]) for k in range(len(x))), -limit, limit)
        e[n] = x[-1, n] + fir(switch[1] if switch and n >= switch[0] else path, y, n)
        inputs[-1, n] = e[n] - fir(model, y, n)
        for k in range(len(x) - 1):
            inputs[k, n] = x[k, n] + (0 if feedback is None else fir(feedback[k], y, n))
            inputs[k, n] -= 0 if feedback_model is None else fir(feedback_model[k], y, n)
    return e, y


def solve_by_ears(scene, spec, paths, primaries, weights, talkers):
    """The closed form from each ear's own signals, with the speech term averaged over `talkers` `(D, K+1, taps)`.

    With `primaries`, an ear's inner channel is its primary path on the reference. Both betas must be given.
    """
    x = scene.mixture / np.sqrt(np.mean(scene.mixture[scene.reference] ** 2))
    channels, room = len(x), 200
    latencies = [spec.latency_ff] * (channels - 1) + [spec.latency_fb]
    matrix, vector = np.diag(np.repeat([spec.beta_ff] * (channels - 1) + [spec.beta_fb], spec.taps)), 0
    for ear, (path, share) in enumerate(zip(paths, np.divide(weights, np.sum(weights)), strict=True)):
        terms = [(x, 1 / x.shape[-1], 0), *((reirs, spec.mu / len(talkers), spec.alpha) for reirs in talkers)]
        for signals, factor, alpha in terms:
            inputs = np.pad(signals, [(0, 0), (0, room)])
            length = inputs.shape[-1]
            if primaries is not None:
                inputs[-1] = np.convolve(inputs[scene.reference], primaries[ear])[:length]
            filtered = [np.convolve(row, np.pad(path, (lag, 0))) for row, lag in zip(inputs, latencies, strict=True)]
            data = np.hstack([convolution_matrix(row, spec.taps)[:length] for row in filtered])
            error = inputs[-1] - alpha * np.eye(length)[scene.anticausal + spec.delay]
            matrix, vector = matrix + share * factor * data.T @ data, vector + share * factor * data.T @ error
    return -np.linalg.solve(matrix, vector).reshape(channels, -1)
