! An example for halomul: a self-consistent tight-binding chain, in 2x2 blocks, whose hopping has a complex phase.
program example
  use, intrinsic :: iso_fortran_env, only: dp => real64, error_unit
  use mpi
  use halomul
  implicit none
  integer, parameter :: units = 100, points = 500
  real(dp), parameter :: spacing = 4, level = 1, hubbard = 0.4_dp
  complex(dp), parameter :: hopping = (-0.8_dp, 0.6_dp)
  type(halomul_handle) :: solver
  real(dp) :: positions(3, units) = 0, cell(3, 3) = 0, populations(2), energy
  integer, allocatable :: own(:), rows(:), columns(:), shifts(:, :)
  complex(dp), allocatable, target :: h(:), k(:)
  complex(dp), pointer :: h_blocks(:, :, :, :), k_blocks(:, :, :, :)  ! row, column, neighbour, own unit
  integer :: rank, ranks, n, m, step, granted, error

  call mpi_init_thread(mpi_thread_funneled, granted, error)  ! halomul has threads, but only this one calls MPI
  call mpi_comm_rank(mpi_comm_world, rank, error)
  call mpi_comm_size(mpi_comm_world, ranks, error)
  positions(1, :) = [(spacing * (n - 1), n = 1, units)]
  cell(1, 1) = spacing * units
  own = [(n, n = rank + 1, units, ranks)]
  rows = [((own(n), m = -1, 1), n = 1, size(own))]
  columns = [((modulo(own(n) + m - 1, units) + 1, m = -1, 1), n = 1, size(own))]
  allocate (shifts(3, size(rows)), source=0)
  shifts(1, :) = ([((own(n) + m, m = -1, 1), n = 1, size(own))] - columns) / units

  call check(halomul_start(mpi_comm_world, solver))
  call check(halomul_set_atoms(solver, positions, [(2, n = 1, units)], cell, [.true., .false., .false.]))
  call check(halomul_set_blocks(solver, "mine", rows, columns, shifts))
  call check(halomul_set_option(solver, "electrons", 2 * units))
  call check(halomul_set_option(solver, "accuracy", 1e-6_dp))

  allocate (h(4 * size(rows)), k(4 * size(rows)), source=(0.0_dp, 0.0_dp))
  h_blocks(1:2, 1:2, -1:1, 1:size(own)) => h
  k_blocks(1:2, 1:2, -1:1, 1:size(own)) => k
  h_blocks(1, 2, 0, :) = hopping
  h_blocks(2, 1, 1, :) = hopping
  h_blocks(2, 1, 0, :) = conjg(hopping)
  h_blocks(1, 2, -1, :) = conjg(hopping)
  do step = 1, 10
    do n = 1, size(own)
      populations = merge(2 * [k_blocks(1, 1, 0, n)%re, k_blocks(2, 2, 0, n)%re], [1.0_dp, 1.0_dp], step > 1)
      h_blocks(1, 1, 0, n) = -level + hubbard * (populations(1) - 1)
      h_blocks(2, 2, 0, n) = level + hubbard * (populations(2) - 1)
    end do
    call check(halomul_set_matrix(solver, "H", "mine", h))
    call check(halomul_solve(solver))
    call check(halomul_get_matrix(solver, "K", "mine", k))
  end do
  call check(halomul_get_result(solver, "energy", energy))
  call check(halomul_finish(solver))
  call mpi_finalize(error)

  energy = energy / (2 * units)
  if (rank == 0) print "(a, f9.6, a, f9.6, 2a)", "Fortran: ", energy, " for each orbital, against ", known_energy(), ": ", &
    merge("passed", "FAILED", abs(energy - known_energy()) < 1e-5_dp)
  if (.not. abs(energy - known_energy()) < 1e-5_dp) error stop 1

contains

  subroutine check(status)
    integer, intent(in) :: status
    if (status == halomul_ok) return
    write (error_unit, "(2a)") "halomul: ", halomul_message()
    call mpi_finalize(error)  ! every rank has the same status
    error stop 1
  end subroutine

  ! From the two bands of the infinite chain, which the phase only moves along k.
  pure real(dp) function known_energy()
    real(dp) :: charge, bands(points)
    integer :: i, j
    charge = 0
    do i = 1, 100
      bands = [(hypot(level - hubbard * charge, 2 * abs(hopping) * cos(acos(-1.0_dp) * j / points)), j = 1, points)]
      charge = sum((level - hubbard * charge) / bands) / points
    end do
    known_energy = -sum(bands) / points
  end function

end program
