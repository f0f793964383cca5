"""The real VLFeat (Debian's ``libvlfeat1``) through ctypes."""

import ctypes as c
import functools

import numpy as np


def _fields(**groups):
    return [(name, kind) for names, kind in groups.values() for name in names.split()]


class _Keypoint(c.Structure):
    _fields_ = _fields(whole=("octave ix iy level", c.c_int), refined=("x y s sigma", c.c_float))


class _Sift(c.Structure):
    _fields_ = _fields(
        blurs=("sigman sigma0 sigmak dsigma0", c.c_double),
        sizes=("width height octaves levels o_min s_min s_max o_cur", c.c_int),
        buffers=("temp octave dog", c.POINTER(c.c_float)),
        octave=("octave_width octave_height", c.c_int),
        filter=("filter", c.c_void_p),
        filter_sigma=("filter_sigma", c.c_double),
        filter_width=("filter_width", c.c_uint64),
        keys=("keys", c.POINTER(_Keypoint)),
        counts=("nkeys keys_res", c.c_int),
        settings=("peak_threshold edge_threshold norm_threshold magnification window_size", c.c_double),
    )


class _DenseSift(c.Structure):
    _fields_ = _fields(
        sizes=("width height step_x step_y min_x min_y max_x max_y bins_t bins_x bins_y size_x size_y flat", c.c_int),
        window=("window_size", c.c_double),
        counts=("count length", c.c_int),
        frames=("frames", c.POINTER(c.c_double)),
        descriptors=("descriptors", c.POINTER(c.c_float)),
    )


class _Ellipse(c.Structure):
    _fields_ = _fields(values=("x y a11 a12 a21 a22", c.c_float))


@functools.cache
def library():
    """Raises OSError where VLFeat is not installed."""
    vl = c.CDLL("libvl.so.1")
    vl.vl_sift_new.restype = c.POINTER(_Sift)
    vl.vl_dsift_new_basic.restype = c.POINTER(_DenseSift)
    vl.vl_liopdesc_new.restype = c.POINTER(c.c_char)
    vl.vl_liopdesc_new.argtypes = [c.c_int64, c.c_int64, c.c_float, c.c_uint64]
    vl.vl_covdet_new.restype = c.POINTER(c.c_char)
    return vl


def _address(array):
    return array.ctypes.data_as(c.c_void_p)


def _octaves(image, first_octave=-1, levels_per_octave=3, num_octaves=-1, **settings):
    vl, image = library(), np.ascontiguousarray(image, np.float32)
    state = vl.vl_sift_new(image.shape[1], image.shape[0], num_octaves, levels_per_octave, first_octave)
    for name, value in settings.items():
        assert hasattr(state.contents, name)
        setattr(state.contents, name, value)
    finished = vl.vl_sift_process_first_octave(state, _address(image))
    while not finished:
        yield state
        finished = vl.vl_sift_process_next_octave(state)
    vl.vl_sift_delete(state)


def _describe(state, key, angle):
    descriptor = np.zeros(128, np.float32)
    library().vl_sift_calc_keypoint_descriptor(state, _address(descriptor), c.byref(key), c.c_double(angle))
    return descriptor


def scale_space(image, **settings):
    octaves = []
    for state in _octaves(image, **settings):
        now = state.contents
        octaves.append(np.ctypeslib.as_array(now.octave, (now.levels + 3, now.octave_height, now.octave_width)).copy())
    return octaves


def sift(image, **settings):
    """Frames ``(K,4)`` and descriptors ``(K,128)``."""
    frames, descriptors, angles = [], [], np.zeros(4)
    for state in _octaves(image, **settings):
        library().vl_sift_detect(state)
        for key in state.contents.keys[: state.contents.nkeys]:
            for angle in angles[: library().vl_sift_calc_keypoint_orientations(state, _address(angles), c.byref(key))]:
                frames.append((key.x, key.y, key.sigma, angle))
                descriptors.append(_describe(state, key, angle))
    return np.array(frames, np.float32).reshape(-1, 4), np.array(descriptors, np.float32).reshape(-1, 128)


def describe(image, frames, **settings):
    descriptors, key = np.zeros((len(frames), 128), np.float32), _Keypoint()
    for state in _octaves(image, **settings):
        for index, frame in enumerate(frames):
            library().vl_sift_keypoint_init(state, c.byref(key), *map(c.c_double, frame[:3]))
            if key.octave == state.contents.o_cur:
                descriptors[index] = _describe(state, key, frame[3])
    return descriptors


def affine_shapes(image, frames):
    """``(K,2,2)`` from ``vl_covdet_extract_affine_shape_for_frame``."""
    vl, image, shapes, adapted = library(), np.ascontiguousarray(image, np.float32), [], _Ellipse()
    state = vl.vl_covdet_new(1)
    vl.vl_covdet_put_image(state, _address(image), c.c_uint64(image.shape[1]), c.c_uint64(image.shape[0]))
    for x, y, sigma, _ in frames:
        vl.vl_covdet_extract_affine_shape_for_frame(state, c.byref(adapted), _Ellipse(x, y, sigma, 0, 0, sigma))
        shapes.append([[adapted.a11, adapted.a12], [adapted.a21, adapted.a22]])
    vl.vl_covdet_delete(state)
    return np.array(shapes, np.float32)


def orientations(image, frames):
    """For each frame its angles, in a list."""
    found, key, angles = [[] for _ in frames], _Keypoint(), np.zeros(4)
    for state in _octaves(image):
        for index, frame in enumerate(frames):
            library().vl_sift_keypoint_init(state, c.byref(key), *map(c.c_double, frame[:3]))
            if key.octave == state.contents.o_cur:
                count = library().vl_sift_calc_keypoint_orientations(state, _address(angles), c.byref(key))
                found[index] = angles[:count].tolist()
    return found


def dense_sift(image, bin_size=4, stride=1):
    """Centres ``(K,2)`` and descriptors ``(K,128)``, row by row."""
    vl, image = library(), np.ascontiguousarray(image, np.float32)
    state = vl.vl_dsift_new_basic(image.shape[1], image.shape[0], stride, bin_size)
    vl.vl_dsift_process(state, _address(image))
    count = state.contents.count
    centres = np.ctypeslib.as_array(state.contents.frames, (count, 4))[:, :2].copy()
    descriptors = np.ctypeslib.as_array(state.contents.descriptors, (count, 128)).copy()
    vl.vl_dsift_delete(state)
    return centres, descriptors


def liop(patches, neighbors=4, spatial_bins=6, radius=6.0, threshold=5 / 255, relative_threshold=True):
    vl, patches = library(), np.ascontiguousarray(patches, np.float32)
    state = vl.vl_liopdesc_new(neighbors, spatial_bins, radius, patches.shape[-1])
    vl.vl_liopdesc_set_intensity_threshold(state, c.c_float(-threshold if relative_threshold else threshold))
    descriptors = np.zeros((len(patches), vl.vl_liopdesc_get_dimension(state)), np.float32)
    for patch, descriptor in zip(patches, descriptors):
        vl.vl_liopdesc_process(state, _address(descriptor), _address(patch))
    vl.vl_liopdesc_delete(state)
    return descriptors


_FLOAT, _L2, _PLUS_PLUS = 1, 1, 1
K_MEANS_ALGORITHMS = {"Lloyd": 0, "Elkan": 1}


def _address(array):
    return array.ctypes.data_as(c.c_void_p)


def vlad(descriptors, centres, root=False, normalize_words=False):
    """``vl_vlad_encode``, with each descriptor assigned to its nearest centre."""
    descriptors, centres = (np.ascontiguousarray(values, np.float32) for values in (descriptors, centres))
    owners = ((descriptors[:, None].astype(float) - centres) ** 2).sum(-1).argmin(1)
    assignments, encoded = np.eye(len(centres), dtype=np.float32)[owners], np.empty(centres.size, np.float32)
    library().vl_vlad_encode(
        _address(encoded),
        c.c_uint32(_FLOAT),
        _address(centres),
        c.c_uint64(centres.shape[1]),
        c.c_uint64(len(centres)),
        _address(descriptors),
        c.c_uint64(len(descriptors)),
        _address(assignments),
        c.c_int(normalize_words + 2 * root),
    )
    return encoded


class _KMeans(c.Structure):
    _fields_ = _fields(
        kind=("data_type", c.c_uint32),
        sizes=("dimension centres trees comparisons", c.c_uint64),
        choices=("initialization algorithm distance", c.c_int),
        rounds=("iterations", c.c_uint64),
        tolerance=("least_variation", c.c_double),
        repeats=("repetitions", c.c_uint64),
        noise=("verbosity", c.c_int),
        result=("found", c.POINTER(c.c_float)),
    )


def k_means(descriptors, words, algorithm="Lloyd"):
    """The centres of ``vl_kmeans_cluster`` from a k-means++ start, with its other defaults."""
    vl, descriptors = library(), np.ascontiguousarray(descriptors, np.float32)
    vl.vl_kmeans_new.restype = c.POINTER(_KMeans)
    state = vl.vl_kmeans_new(_FLOAT, _L2)
    assert state.contents.iterations == 100 and state.contents.repetitions == 1, "the structure has another layout"
    state.contents.initialization, state.contents.algorithm = _PLUS_PLUS, K_MEANS_ALGORITHMS[algorithm]
    vl.vl_kmeans_cluster(state, _address(descriptors), *map(c.c_uint64, (*descriptors.shape[::-1], words)))
    centres = np.ctypeslib.as_array(state.contents.found, (words, descriptors.shape[1])).copy()
    vl.vl_kmeans_delete(state)
    return centres
