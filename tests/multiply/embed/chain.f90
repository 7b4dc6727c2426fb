! A ring of dimers, in bohr, whose levels are known. The host has its own rows, k-grid, L and projectors.
! It calls MPI with four-byte integers, so that it also builds with -fdefault-integer-8.
program chain
  use, intrinsic :: iso_fortran_env, only: dp => real64, int32
  use, intrinsic :: ieee_arithmetic, only: ieee_quiet_nan, ieee_value
  use mpi
  use halomul
  implicit none
  integer, parameter :: units = 6, points = 3, projectors(units) = [0, 3, 0, 3, 0, 3]
  real(dp), parameter :: spacing = 5, strong = 1, weak = 0.4_dp, pi = acos(-1.0_dp)
  type(halomul_handle) :: handle
  real(dp) :: positions(3, units) = 0, cell(3, 3) = 0, vectors(3, 9) = 0, h(2, 2, -1:1, 3) = 0, energy, cold
  real(dp) :: l(36), again(36), ap(3 * 6), square(4 * 3), p(2, 3)
  integer :: own(3), rows(9), columns(9), n, m
  integer(int32) :: rank, error

  call mpi_init(error)
  call mpi_comm_rank(mpi_comm_world, rank, error)
  positions(1, :) = [(spacing * n, n = 1, units)]
  cell(1, 1) = spacing * units
  own = [(n, n = rank + 1, units, 2)]
  rows = [((own(n), m = -1, 1), n = 1, 3)]
  columns = [((modulo(own(n) + m - 1, units) + 1, m = -1, 1), n = 1, 3)]
  vectors(1, :) = [((spacing * m, m = -1, 1), n = 1, 3)]
  h(1, 2, 0, :) = strong
  h(2, 1, 0, :) = strong
  h(2, 1, 1, :) = weak
  h(1, 2, -1, :) = weak

  call check(halomul_start(int(mpi_comm_world), handle))
  call check(halomul_set_text(handle, "length_unit", "bohr"))
  call check(halomul_set_rows(handle, own))
  call check(halomul_set_atoms(handle, positions, [(2, n = 1, units)], cell, [.true., .false., .false.]))
  call check(halomul_set_blocks(handle, "near", rows, columns, displacements=vectors))
  call check(halomul_set_matrix(handle, "H", "near", [h]))
  call check(halomul_set_option(handle, "electrons", 2 * units))

  call check(halomul_set_kgrid(handle, [points, 1, 1], [0.5_dp, 0.0_dp, 0.0_dp]))
  call check(halomul_solve(handle))
  call check(halomul_get_result(handle, "energy", energy))
  call expect(abs(energy + 2 * sum(level([(n + 0.5_dp, n = 1, units * points)] / (units * points))) / points) < 1e-12_dp)
  call check(halomul_set_kgrid(handle))

  ! The cut-off is in bohr, so L has the nearest neighbours alone, and its energy lies a little above the exact one.
  call check(halomul_set_option(handle, "cutoff", 1.2_dp * spacing))
  call check(halomul_solve(handle))
  call check(halomul_get_result(handle, "energy", cold))
  call expect(cold > energy + 1e-4_dp .and. cold < energy + 0.1_dp)
  call check(halomul_get_matrix(handle, "L", "near", l))
  call check(halomul_set_matrix(handle, "L", "near", 0.99_dp * l))
  call check(halomul_solve(handle))
  call check(halomul_get_matrix(handle, "L", "near", again))
  call expect(maxval(abs(again - l)) < 1e-3_dp .and. abs(l(5) - 0.5_dp) < 1e-3_dp)

  ! The atoms of rank 0 have no projectors. Blocks are row-major here.
  p = reshape([1, 2, 3, 4, 5, 6], [2, 3])
  ap = [(transpose(p), n = 1, 3)]
  square = 1
  call check(halomul_set_blocks(handle, "AP", own, own, order=halomul_row_major, column_orbitals=projectors))
  call check(halomul_set_blocks(handle, "own", own, own))
  call check(halomul_multiply_arrays(handle, "AP", ap, "AP", ap, "own", square, 2.0_dp, 3.0_dp, transpose=.true.))
  call expect(all(square == [(2 * rank * matmul(p, transpose(p)) + 3, n = 1, 3)]))

  ! Each rank gives three of the atoms, backwards. They are not coupled, and only the first two are full.
  own = [(n, n = 6 - rank, 1, -2)]
  call check(halomul_set_rows(handle))
  call check(halomul_set_own_atoms(handle, own, positions(:, own), [2, 2, 2], cell, [.true., .false., .false.]))
  call check(halomul_set_blocks(handle, "own", own, own))
  square = [(-1, 0, 0, merge(-1, 1, own(n) <= 2), n = 1, 3)]
  call check(halomul_set_matrix(handle, "H", "own", square))
  call check(halomul_set_option(handle, "electrons", 16))
  call check(halomul_set_option(handle, "cutoff", ieee_value(energy, ieee_quiet_nan)))
  call check(halomul_solve(handle))
  call check(halomul_get_result(handle, "own_populations", l))
  call check(halomul_get_result(handle, "populations", again))
  call expect(all(abs(l(:3) - [2, 2, 4]) < 1e-9_dp) .and. all(abs(again(:6) - [4, 4, 2, 2, 2, 2]) < 1e-9_dp))

  call check(halomul_finish(handle))
  call mpi_finalize(error)
  print *, "passed"

contains

  elemental real(dp) function level(k)
    real(dp), intent(in) :: k
    level = abs(strong + weak * exp(cmplx(0, 2 * pi * k, dp)))
  end function

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= halomul_ok) error stop halomul_message()
  end subroutine

  subroutine expect(condition)
    logical, intent(in) :: condition
    integer, save :: count = 0
    count = count + 1
    if (.not. condition) error stop count
  end subroutine

end program
