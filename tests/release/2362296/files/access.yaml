format: 1
callers:
- name: viewer
  role: viewer
  token_sha256: a1739519541478578cca1b06ad9f0de13729962f688133624f9937a1b7c9b36a
  common_name: viewer-c4abfd06de43
- name: forecaster
  role: forecaster
  token_sha256: 8c4e72b0d17795b21d0c1fbb3131651718133672bf28f0c996071fc07cdac6a3
  common_name: forecaster-ed16a2d62938
- name: operator
  role: operator
  token_sha256: 1574fe7e77da845359aa1d4d1511ce06250a9a5e780e0a439b5fe6dcdf511623
  common_name: operator-c2beacec9b9b
- name: agent G1
  role: agent
  microgrid: site
  unit: G1
  token_sha256: 87ef9b90130e5cd78c414768146987939fa505728c239d7927d9725fcb3074cc
  common_name: agent-a16c2c0c7312
- name: agent G2
  role: agent
  microgrid: site
  unit: G2
  token_sha256: faccf99fac732c5b7a6705d620da151a50451819b6a76ebf5061867f45545ab1
  common_name: agent-c2ddba539819
- name: agent W1
  role: agent
  microgrid: site
  unit: W1
  token_sha256: ab89aa9cb5e9d42f3a2a73389d47acddeae2b821148aeba4c49a19e6fca84758
  common_name: agent-1edc75aef4d0
- name: agent D1
  role: agent
  microgrid: site
  unit: D1
  token_sha256: 5e00e20d45f3552643f8d52ad05b8df0f2f0aa315ed8d8293024929803033729
  common_name: agent-b4b6d9d3554a
