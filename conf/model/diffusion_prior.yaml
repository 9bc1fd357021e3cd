defaults:
  - base
  - _self_

net:
  _target_: smdp.nets.ddpm_unet.DDPMUNet
  width: 64
  multipliers: [1, 2, 2, 4]
update: diffusion_prior
stride: null
