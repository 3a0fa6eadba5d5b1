# Gradual and sudden streams, against online rules that see labels.
name: table3
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
stream:
  data: imagenet-c#test
  schedules: [gradual, sudden]
repeats: 10
methods: [splitcp, saocp, dtaci, magl, magl-d, magdis, eta, ecp2, eacp2]
