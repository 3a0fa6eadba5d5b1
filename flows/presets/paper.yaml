# Every table and figure. They share their passes through the cache.
include:
  - table1
  - table2
  - table3
  - table4
  - table5
  - table6
  - table7
  - table8
  - table9
  - table10
  - figure1
  - figure2
  - figure3
  - figure4
  - figure5
  - figure6
  - figure7
