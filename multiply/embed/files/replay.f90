! An example for halomul: the products of a linear-scaling run of CONQUEST on silicon, on blocks that are kept as it
! keeps them. `replay [CELLS [SHARE]]` takes CELLS**3 cubic cells, and makes this share of the calls in replay.txt.
program replay
  use, intrinsic :: iso_fortran_env, only: dp => real64, error_unit
  use mpi
  use halomul
  implicit none
  integer, parameter :: orbitals = 4, most_ranges = 40
  real(dp), parameter :: lattice = 10.26_dp  ! bohr

  ! For each of this rank's atoms, its neighbours within a radius, image by image. Blocks are column-major.
  type range
    real(dp) :: radius
    character(8) :: name
    logical :: is_named = .false.
    integer, allocatable :: atom(:), neighbour(:)
    real(dp), allocatable :: vector(:, :), factor(:), product(:)
  end type

  type(halomul_handle) :: handle
  type(range) :: ranges(most_ranges)
  real(dp), allocatable :: positions(:, :)
  integer, allocatable :: own(:)
  real(dp) :: radii(3), share, side, worst, began, seconds(3), longest(3)
  integer :: rank, ranks, cells, used, unit, calls, a, b, c, n, granted, error

  call mpi_init_thread(mpi_thread_funneled, granted, error)
  call mpi_comm_rank(mpi_comm_world, rank, error)
  call mpi_comm_size(mpi_comm_world, ranks, error)
  cells = nint(argument(1, 2.0_dp))
  share = argument(2, 1.0_dp)
  call make_crystal()
  call check(halomul_start(mpi_comm_world, handle))
  call name_atoms()

  used = 0
  worst = 0
  seconds = 0
  open (newunit=unit, file="replay.txt", status="old", action="read")
  read (unit, *)
  do
    read (unit, *, iostat=error) radii, calls
    if (error /= 0) exit
    a = range_of(radii(1))
    b = range_of(radii(2))
    c = range_of(radii(3))
    began = mpi_wtime()
    do n = 1, ceiling(share * calls)
      call multiply(ranges(a), ranges(b), ranges(c), transpose=radii(3) < radii(1))
    end do
    seconds(1) = seconds(1) + mpi_wtime() - began
    worst = max(worst, error_of(ranges(a), ranges(b), ranges(c), radii(3) < radii(1)))
  end do

  call check(halomul_get_result(handle, "product_time", seconds(2)))
  call check(halomul_get_result(handle, "transfer_time", seconds(3)))
  call check(halomul_finish(handle))
  call mpi_allreduce(seconds, longest, 3, mpi_double_precision, mpi_max, mpi_comm_world, error)
  call mpi_allreduce(mpi_in_place, worst, 1, mpi_double_precision, mpi_max, mpi_comm_world, error)
  call mpi_finalize(error)
  if (rank == 0) print "(a, 3f10.3)", "seconds in all, in products and in transfers:", longest
  if (rank == 0) print "(a, es8.1, 2a)", "error ", worst, ": ", merge("passed", "FAILED", worst < 1e-12_dp)
  if (.not. worst < 1e-12_dp) error stop 1

contains

  ! ---- The glue. Call name_atoms whenever the atoms have moved, and multiply in place of your own product.

  subroutine name_atoms()
    call check(halomul_set_text(handle, "length_unit", "bohr"))
    call check(halomul_set_rows(handle, own))
    call check(halomul_set_atoms(handle, positions, spread(orbitals, 1, size(positions, 2)), &
                                 side * reshape([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3])))
    ranges%is_named = .false.
  end subroutine

  subroutine name_blocks(r)
    type(range), intent(inout) :: r
    if (.not. r%is_named) call check(halomul_set_blocks(handle, r%name, r%atom, r%neighbour, displacements=r%vector))
    r%is_named = .true.
  end subroutine

  subroutine multiply(a, b, c, transpose)
    type(range), target :: a, b, c  ! they may be one and the same
    logical, intent(in) :: transpose
    call name_blocks(a)
    call name_blocks(b)
    call name_blocks(c)
    call check(halomul_multiply_arrays(handle, a%name, a%factor, b%name, b%factor, c%name, c%product, &
                                       transpose=transpose))
  end subroutine

  ! ---- The host code

  subroutine check(status)
    integer, intent(in) :: status
    if (status == halomul_ok) return
    write (error_unit, "(2a)") "halomul: ", halomul_message()
    call mpi_finalize(error)  ! every rank has the same status
    error stop 1
  end subroutine

  real(dp) function argument(place, usual)
    integer, intent(in) :: place
    real(dp), intent(in) :: usual
    character(32) :: text
    call get_command_argument(place, text)
    argument = usual
    if (len_trim(text) > 0) read (text, *) argument
  end function

  subroutine make_crystal()
    real(dp), parameter :: faces(3, 4) = reshape([0, 0, 0, 0, 1, 1, 1, 0, 1, 1, 1, 0], [3, 4]) / 2.0_dp
    integer :: x, y, z, face, second, atoms
    atoms = 8 * cells**3
    side = cells * lattice
    positions = lattice * reshape([((((([x, y, z] + faces(:, face) + second / 4.0_dp, second = 0, 1), face = 1, 4), &
                                      z = 0, cells - 1), y = 0, cells - 1), x = 0, cells - 1)], [3, atoms])
    own = [(n, n = rank * atoms / ranks + 1, (rank + 1) * atoms / ranks)]
  end subroutine

  ! The first pass counts the neighbours, and the second lists them.
  integer function range_of(radius) result(number)
    real(dp), intent(in) :: radius
    real(dp) :: vector(3)
    integer :: pass, count, i, j, image, span
    number = findloc(ranges(:used)%radius, radius, 1)
    if (number > 0) return
    if (used == most_ranges) error stop "replay.txt has too many radii"
    used = used + 1
    number = used
    span = 2 * ceiling(radius / side) + 1
    associate (r => ranges(number))
      r%radius = radius
      write (r%name, "(i0)") number
      do pass = 1, 2
        count = 0
        do i = 1, size(own)
          do image = 0, span**3 - 1
            do j = 1, size(positions, 2)
              vector = positions(:, j) - positions(:, own(i))
              vector = vector + side * (mod(image / [span**2, span, 1], span) - span / 2)
              if (norm2(vector) >= radius) cycle
              count = count + 1
              if (pass == 1) cycle
              r%atom(count) = own(i)
              r%neighbour(count) = j
              r%vector(:, count) = vector
              r%factor((count - 1) * orbitals**2 + 1:count * orbitals**2) = [block_at(own(i), vector)]
            end do
          end do
        end do
        if (pass == 1) allocate (r%atom(count), r%neighbour(count), r%vector(3, count), r%factor(count * orbitals**2), &
                                 r%product(count * orbitals**2))
      end do
    end associate
  end function

  ! Any rank can work out any block. It differs from its transpose and from its mirror image.
  pure function block_at(atom, vector)
    integer, intent(in) :: atom
    real(dp), intent(in) :: vector(3)
    real(dp) :: block_at(orbitals, orbitals)
    integer :: row, column
    do concurrent(row=1:orbitals, column=1:orbitals)
      block_at(row, column) = exp(-norm2(vector) / 8) * ((row + mod(atom, 5)) / (1.0_dp + column) + sum(vector) / 20)
    end do
  end function

  ! The largest relative error among some blocks of C, which are summed here one term at a time.
  real(dp) function error_of(a, b, c, is_transposed)
    type(range), intent(in) :: a, b, c
    logical, intent(in) :: is_transposed
    real(dp) :: total(orbitals, orbitals), right(orbitals, orbitals), onward(3), largest
    integer :: m, k
    error_of = 0
    largest = maxval(abs(c%product))
    do m = 1, size(c%atom), size(c%atom) / 20 + 1
      total = 0
      do k = 1, size(a%atom)
        if (a%atom(k) /= c%atom(m)) cycle
        onward = c%vector(:, m) - a%vector(:, k)
        if (norm2(onward) >= b%radius) cycle
        right = block_at(a%neighbour(k), onward)
        if (is_transposed) right = transpose(block_at(c%neighbour(m), -onward))
        total = total + matmul(block_at(a%atom(k), a%vector(:, k)), right)
      end do
      error_of = max(error_of, sum(abs([total] - c%product((m - 1) * orbitals**2 + 1:m * orbitals**2))) / largest)
    end do
    if (error_of /= error_of) error_of = huge(error_of)
  end function

end program
