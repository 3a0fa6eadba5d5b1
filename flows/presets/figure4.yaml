# Six architectures on all 19 corruptions, averaged over severity.
name: figure4
protocol: authors
precision: fp32
models: [resnet50, resnet152, vit-s, vit-b, deit3-s, deit3-b]
calibration: imagenet#calibration
shifts: imagenet-c#test
methods: [splitcp, eta, ecp2, eacp2]
