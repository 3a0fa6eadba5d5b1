# The entropy quantile against the ideal scale, with the fitted slope.
name: figure3
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts:
  - imagenet-v2
  - imagenet-r
  - imagenet-c/contrast/1,3,5#test
  - imagenet-c/brightness/1,3,5#test
methods: [splitcp, oracle]
studies: scaling
