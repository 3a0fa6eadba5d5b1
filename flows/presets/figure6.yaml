# Streams of mixed and of single corruptions.
name: figure6
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
stream:
  data: imagenet-c#test
  schedules: [gradual, sudden]
  corruptions: [mixed, contrast, brightness, gaussian_noise, motion_blur]
methods: [splitcp, saocp, dtaci, magl, magl-d, magdis, eta, ecp2, eacp2]
