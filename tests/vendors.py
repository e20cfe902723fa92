"""Small files of microscopes' makers, written byte by byte from their formats' descriptions."""

import json
import struct

import imagecodecs
import numpy as np
import tifffile


def _segment(name, body):
    return struct.pack("<16sqq", name, len(body), len(body)) + body


def _zstd(plane, compression):
    if compression == 5:
        return imagecodecs.zstd_encode(plane.tobytes())
    return b"\3\1\1" + imagecodecs.zstd_encode(plane.view("u1").reshape(-1, 2).T.tobytes())


def czi(path, channels, information, compression=0):
    """Write planes of 16 bits as channels. `information` goes inside that element of the XML."""
    body, entries = b"", []
    for number, plane in enumerate(channels.astype("<u2")):
        spans = {"X": (0, plane.shape[1]), "Y": (0, plane.shape[0]), "C": (number, 1)}
        entry = struct.pack("<2siqiiBB4si", b"DV", 1, 544 + len(body), 0, compression, 0, 0, b"", 3)
        for axis, (start, size) in spans.items():
            entry += struct.pack("<4siifi", axis.encode(), start, size, 0, size)
        pixels = _zstd(plane, compression) if compression else plane.tobytes()
        head = (struct.pack("<iiq", 0, 0, len(pixels)) + entry).ljust(256, b"\0")
        body += _segment(b"ZISRAWSUBBLOCK", head + pixels)
        entries.append(entry)
    directory = _segment(
        b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries)
    )
    xml = f"<Metadata><Information>{information}</Information></Metadata>"
    xml = f"<ImageDocument>{xml}</ImageDocument>"
    notes = _segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    places = (544 + len(body), 544 + len(body) + len(directory))
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, *places, 0, 0).ljust(512, b"\0")
    path.write_bytes(_segment(b"ZISRAWFILE", header) + body + directory + notes)
    return path


def lif(path, channels, name="Series001", rows="Y", hardware=""):
    """Write planes of 16 bits as the channels of one series, with pixels of 0.1 × 0.3 µm."""
    count, height, width = channels.shape
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="{2 * c * height * width}" '
        'BitInc="0" NameOfMeasuredQuantity=""/>'
        for c in range(count)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{" XYZ".index(axis)}" NumberOfElements="{n}" Origin="0" '
        f'Length="{(n - 1) * step}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for axis, n, step, stride in [("X", width, 1e-7, 2), (rows, height, 3e-7, 2 * width)]
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f'<Children><Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}'
        f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'<Attachment Name="HardwareSetting" DataSourceTypeName="Confocal">{hardware}</Attachment>'
        f'</Image></Data><Memory Size="{2 * channels.size}" MemoryBlockID="M"/><Children/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, 2 * channels.size, 0x2A, 1) + b"M\0"
    path.write_bytes(header + block + channels.astype("<u2").tobytes())
    return path


def lsm(path, planes):
    """Write (tile, position, z, y, x), each plane followed by its thumbnail."""
    facts = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    facts["MagicNumber"], facts["StructureSize"] = 0x0400494C, facts.nbytes
    for axis, length in zip("MPZYX", planes.shape, strict=True):
        facts[f"Dimension{axis}"] = length
    facts["DimensionChannels"] = facts["DimensionTime"] = 1
    facts["VoxelSizeX"], facts["VoxelSizeY"], facts["VoxelSizeZ"] = 2e-7, 2e-7, 5e-7
    tags = [(34412, "B", facts.nbytes, facts.tobytes(), True)]
    with tifffile.TiffWriter(path) as file:
        for plane in planes.reshape(-1, *planes.shape[-2:]):
            file.write(plane, metadata=None, extratags=tags)
            file.write(plane[::4, ::4], metadata=None, subfiletype=1)
            tags = []
    return path


def ndtiff(folder, planes, places, per_file=2):
    """Write planes with these axes into several files, and their index."""
    folder.mkdir(parents=True)
    summary, notes, index = b'{"Prefix": "run"}', b'{"PixelSizeUm": 0.108}', b""
    for first in range(0, len(planes), per_file):
        name = f"run_NDTiffStack{f'_{first // per_file}' if first else ''}.tif"
        body = struct.pack("<2sH6I", b"II", 42, 0, 483729, 3, 3, 2355492, len(summary)) + summary
        for plane, place in list(zip(planes, places, strict=True))[first : first + per_file]:
            for text in (json.dumps(place).encode(), name.encode()):
                index += struct.pack("<I", len(text)) + text
            layout = (len(body), *plane.shape[::-1], 1, 0, len(body) + plane.nbytes, len(notes), 0)
            index += struct.pack("<8I", *layout)
            body += plane.astype("<u2").tobytes() + notes
        (folder / name).write_bytes(body)
    (folder / "NDTiff.index").write_bytes(index)
    return folder
