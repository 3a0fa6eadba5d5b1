# The level β against the target coverage.
name: figure2
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts:
  - imagenet-v2
  - imagenet-r
  - imagenet-c/contrast/1,3,5#test
  - imagenet-c/brightness/1,3,5#test
methods: [ecp1, ecp2]
studies: beta
