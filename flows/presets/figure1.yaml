# Entropy against the true label's score.
name: figure1
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts:
  - imagenet#test
  - imagenet-v2
  - imagenet-r
  - imagenet-a
  - imagenet-c/contrast/1-5#test
  - imagenet-c/brightness/1-5#test
  - imagenet-c/gaussian_noise/1-5#test
  - imagenet-c/motion_blur/1-5#test
methods: splitcp
studies: uncertainty
