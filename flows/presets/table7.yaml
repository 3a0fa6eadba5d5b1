# Set size against the oracle's, on corruptions.
name: table7
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts:
  - imagenet-c/contrast/1,3,5#test
  - imagenet-c/brightness/1,3,5#test
  - imagenet-c/gaussian_noise/1,3,5#test
  - imagenet-c/motion_blur/1,3,5#test
repeats: 10
methods: [oracle, ecp2, eacp2]
