name: napari-subpixel
display_name: Subpixel
visibility: public
categories: [Image Processing, IO, Segmentation, Measurement]
contributions:
  commands:
    - id: napari-subpixel.resolve
      title: Super-resolve
      python_name: napari_subpixel.widgets.resolve:ResolvePanel
    - id: napari-subpixel.localize
      title: Locate molecules
      python_name: napari_subpixel.widgets.localize:LocalizePanel
    - id: napari-subpixel.calibrate
      title: Calibrate 3-D
      python_name: napari_subpixel.widgets.calibrate:CalibratePanel
    - id: napari-subpixel.analyse
      title: Analyse molecules
      python_name: napari_subpixel.widgets.analyse:AnalysePanel
    - id: napari-subpixel.segment
      title: Segment
      python_name: napari_subpixel.widgets.segment:SegmentPanel
    - id: napari-subpixel.compare
      title: Compare with a reference
      python_name: napari_subpixel.widgets.compare:ComparePanel
    - id: napari-subpixel.image_reader
      title: Read images with their axes and scale
      python_name: napari_subpixel.plugin.hooks:image_reader
    - id: napari-subpixel.table_reader
      title: Read localisations
      python_name: napari_subpixel.plugin.table_hooks:table_reader
    - id: napari-subpixel.write_image
      title: Write an image
      python_name: napari_subpixel.plugin.hooks:write_image
    - id: napari-subpixel.write_channels
      title: Write images as channels
      python_name: napari_subpixel.plugin.hooks:write_channels
    - id: napari-subpixel.write_labels
      title: Write labels
      python_name: napari_subpixel.plugin.hooks:write_labels
    - id: napari-subpixel.write_points
      title: Write localisations
      python_name: napari_subpixel.plugin.table_hooks:write_points
    - id: napari-subpixel.nuclei
      title: Fluorescent nuclei (real)
      python_name: napari_subpixel.plugin.sample_hooks:nuclei
    - id: napari-subpixel.tissue
      title: Stained tissue (real)
      python_name: napari_subpixel.plugin.sample_hooks:tissue
    - id: napari-subpixel.code
      title: QR-like code (simulated)
      python_name: napari_subpixel.plugin.sample_hooks:code
    - id: napari-subpixel.landscape
      title: Multispectral scene (simulated)
      python_name: napari_subpixel.plugin.sample_hooks:landscape
    - id: napari-subpixel.burst
      title: Shaken frames to fuse (simulated)
      python_name: napari_subpixel.plugin.sample_hooks:burst
    - id: napari-subpixel.molecules
      title: Blinking movie (simulated)
      python_name: napari_subpixel.plugin.sample_hooks:molecules
    - id: napari-subpixel.molecules_in_depth
      title: 3-D movie and its beads (simulated)
      python_name: napari_subpixel.plugin.sample_hooks:molecules_in_depth
  widgets:
    - command: napari-subpixel.resolve
      display_name: Super-resolve
    - command: napari-subpixel.localize
      display_name: Locate molecules
    - command: napari-subpixel.calibrate
      display_name: Calibrate 3-D
    - command: napari-subpixel.analyse
      display_name: Analyse molecules
    - command: napari-subpixel.segment
      display_name: Segment
    - command: napari-subpixel.compare
      display_name: Compare with a reference
  menus:
    napari/layers/filter:
      - command: napari-subpixel.resolve
    napari/layers/measure:
      - command: napari-subpixel.localize
      - command: napari-subpixel.calibrate
      - command: napari-subpixel.analyse
      - command: napari-subpixel.compare
    napari/layers/segment:
      - command: napari-subpixel.segment
  readers:
    - command: napari-subpixel.image_reader
      accepts_directories: true
      filename_patterns:
        [
          "*.tif", "*.tiff", "*.btf", "*.tf8", "*.zarr", "*.png", "*.jpg", "*.jpeg", "*.jp2",
          "*.nd2", "*.czi", "*.lif", "*.lsm", "*.stk", "*.ome",
          "*.dv", "*.r3d", "*.mrc", "*.mrcs", "*.ims", "*.raw", "*.dax", "*.spe",
          "*.oib", "*.oif", "*.oir", "*.vsi", "*.zvi", "*.sif", "*.dcimg",
          "*.SAFE", "*.zip", "*.tar", "*.tar.gz", "*.tgz",
          "*MTD_MSIL*.xml", "*_MTL.txt", "*_MTL.xml", "*_MTL.json",
          "*.vrt", "*.img", "*.dat", "*.bil", "*.bip", "*.bsq", "*.nc", "*.asc", "*.gpkg", "*.hgt", "*.ntf",
        ]
    - command: napari-subpixel.table_reader
      filename_patterns: ["*.csv", "*.tsv", "*.txt", "*.hdf5", "*.h5", "*.mat", "*.smlm"]
  writers:
    - command: napari-subpixel.write_image
      display_name: GeoTIFF, OME-TIFF or OME-Zarr
      layer_types: [image]
      filename_extensions: [.tif, .tiff, .zarr, .png, .jpg, .jpeg]
    - command: napari-subpixel.write_channels
      display_name: The channels of one OME-TIFF or OME-Zarr
      layer_types: ["image{2,64}"]
      filename_extensions: [.tif, .tiff, .zarr]
    - command: napari-subpixel.write_labels
      display_name: GeoTIFF, OME-TIFF or OME-Zarr labels
      layer_types: [labels]
      filename_extensions: [.tif, .tiff, .zarr]
    - command: napari-subpixel.write_points
      display_name: ThunderSTORM or Picasso
      layer_types: [points]
      filename_extensions: [.csv, .hdf5, .h5]
  sample_data:
    - command: napari-subpixel.nuclei
      key: nuclei
      display_name: Fluorescent nuclei (real)
    - command: napari-subpixel.tissue
      key: tissue
      display_name: Stained tissue (real)
    - command: napari-subpixel.code
      key: code
      display_name: QR-like code (simulated)
    - command: napari-subpixel.landscape
      key: landscape
      display_name: Multispectral scene (simulated)
    - command: napari-subpixel.burst
      key: burst
      display_name: Shaken frames to fuse (simulated)
    - command: napari-subpixel.molecules
      key: molecules
      display_name: Blinking movie (simulated)
    - command: napari-subpixel.molecules_in_depth
      key: molecules_in_depth
      display_name: 3-D movie and its beads (simulated)
