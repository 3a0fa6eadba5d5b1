# Four corruptions at five severities.
name: table2
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts:
  - imagenet-c/contrast/1-5#test
  - imagenet-c/brightness/1-5#test
  - imagenet-c/gaussian_noise/1-5#test
  - imagenet-c/motion_blur/1-5#test
repeats: 10
methods: [naive, splitcp, eta, ecp2, eacp2]
