# Needs no account: half of ImageNet-V2 calibrates, against -R, -A and corruptions.
name: no-account
models: resnet50
calibration: imagenet-v2#calibration
shifts:
  - imagenet-v2#test
  - imagenet-r
  - imagenet-a
  - imagenet-v2#test@contrast:1,3,5
  - imagenet-v2#test@brightness:1,3,5
  - imagenet-v2#test@gaussian_noise:1,3,5
  - imagenet-v2#test@motion_blur:1,3,5
repeats: 10
methods: [splitcp, naive, eta, ecp2, eacp2, oracle]
