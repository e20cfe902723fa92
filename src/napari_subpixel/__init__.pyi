from .api.analysis import compare as compare
from .api.analysis import segment as segment
from .api.calibration import BeadCalibration as BeadCalibration
from .api.calibration import calibrate_beads as calibrate_beads
from .api.files import open_image as open_image
from .api.files import save_image as save_image
from .api.images import ResolveReport as ResolveReport
from .api.images import run_onnx_model as run_onnx_model
from .api.images import simulate_acquisition as simulate_acquisition
from .api.images import super_resolve as super_resolve
from .api.images import super_resolve_with_report as super_resolve_with_report
from .api.molecules import localize as localize
from .api.sharpening import SharpenReport as SharpenReport
from .api.sharpening import sharpen as sharpen
from .api.sharpening import sharpen_with_report as sharpen_with_report
from .api.tables import RingCorrelation as RingCorrelation
from .api.tables import align_channels as align_channels
from .api.tables import correct_drift as correct_drift
from .api.tables import estimate_drift as estimate_drift
from .api.tables import filter_localizations as filter_localizations
from .api.tables import fourier_ring_correlation as fourier_ring_correlation
from .api.tables import merge_localizations as merge_localizations
from .api.tables import nearest_neighbor_precision as nearest_neighbor_precision
from .api.tables import read_localizations as read_localizations
from .api.tables import render_localizations as render_localizations
from .api.tables import write_localizations as write_localizations

__version__: str
