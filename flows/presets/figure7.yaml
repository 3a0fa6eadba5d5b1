# Six architectures on all 19 corruptions, for each severity.
name: figure7
protocol: authors
precision: fp32
models: [resnet50, resnet152, vit-s, vit-b, deit3-s, deit3-b]
calibration: imagenet#calibration
shifts: imagenet-c#test
methods: [splitcp, eta, ecp2, eacp2]
