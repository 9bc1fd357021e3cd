# For each claim, the figures that the paper finds larger, and those that it finds smaller.
# The gap is the sum of the first minus the sum of the second. tables/claims.md has the wording.
multi_step_ode:
  larger: [table1_multi_step 2500 ode Q, table1_multi_step 250 ode Q, table1_multi_step 25 ode Q]
  smaller: [table1_one_step 2500 ode Q, table1_one_step 250 ode Q, table1_one_step 25 ode Q]
multi_step_sde:
  larger: [table1_multi_step 2500 sde Q, table1_multi_step 250 sde Q, table1_multi_step 25 sde Q]
  smaller: [table1_one_step 2500 sde Q, table1_one_step 250 sde Q, table1_one_step 25 sde Q]
less_data: # the lead at 25 trajectories, minus the lead at 2,500
  larger: [table1_multi_step 25 ode Q, table1_one_step 2500 ode Q]
  smaller: [table1_one_step 25 ode Q, table1_multi_step 2500 ode Q]
ism_ode:
  larger: [table1_one_step 2500 ode Q, table1_one_step 250 ode Q, table1_one_step 25 ode Q]
  smaller: [table1_ism 2500 ode Q, table1_ism 250 ode Q, table1_ism 25 ode Q]
ssm_ode:
  larger: [table1_one_step 2500 ode Q, table1_one_step 250 ode Q, table1_one_step 25 ode Q]
  smaller: [table1_ssm 2500 ode Q, table1_ssm 250 ode Q, table1_ssm 25 ode Q]
score_matching_sde:
  larger: [table1_ism 2500 sde Q, table1_ism 250 sde Q, table1_ism 25 sde Q,
           table1_ssm 2500 sde Q, table1_ssm 250 sde Q, table1_ssm 25 sde Q]
  smaller: [table1_ism 2500 ode Q, table1_ism 250 ode Q, table1_ism 25 ode Q,
            table1_ssm 2500 ode Q, table1_ssm 250 ode Q, table1_ssm 25 ode Q]
heat_physics:
  larger: [paper_heat_score_only ode reconstruction_mse]
  smaller: [paper_heat ode reconstruction_mse]
heat_window_ode:
  larger: [paper_heat_one_step ode reconstruction_mse]
  smaller: [paper_heat ode reconstruction_mse]
heat_window_sde:
  larger: [paper_heat_one_step sde reconstruction_mse]
  smaller: [paper_heat sde reconstruction_mse]
heat_spectrum:
  larger: [paper_heat ode spectral_error_real_part]
  smaller: [paper_heat sde spectral_error_real_part]
heat_spectrum_score_only:
  larger: [paper_heat_score_only ode spectral_error_real_part]
  smaller: [paper_heat sde spectral_error_real_part]
lbfgs_lpips:
  larger: [paper_buoyancy_lbfgs lbfgs lpips]
  smaller: [paper_buoyancy ode lpips]
lbfgs_resimulation:
  larger: [paper_buoyancy_lbfgs lbfgs resimulation_mse]
  smaller: [paper_buoyancy ode resimulation_mse]
dps:
  larger: [paper_buoyancy_dps dps resimulation_mse]
  smaller: [paper_buoyancy_longer ode resimulation_mse]
separate_updates:
  larger: [paper_buoyancy_joint sde resimulation_mse]
  smaller: [paper_buoyancy sde resimulation_mse]
C:
  larger: [paper_buoyancy_C2 sde resimulation_mse]
  smaller: [paper_buoyancy sde resimulation_mse]
turbulence_score:
  larger: [paper_turbulence physics_only mse]
  smaller: [paper_turbulence ode mse]
turbulence_spectrum:
  larger: [paper_turbulence ode spectral_error]
  smaller: [paper_turbulence sde spectral_error]
