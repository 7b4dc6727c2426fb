! halomul for Fortran. halomul.h explains each call. Here indices count from 1 unless `base` is given, and blocks are
! column-major unless `order` is. Integers are of the default kind, whatever its size.
module halomul
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: halomul_start, halomul_finish, halomul_message, halomul_set_option, halomul_set_atoms, halomul_set_entries
  public :: halomul_set_blocks, halomul_set_matrix, halomul_get_matrix, halomul_solve, halomul_get_result
  public :: halomul_multiply, halomul_multiply_arrays, halomul_set_text, halomul_set_rows, halomul_set_kgrid
  public :: halomul_set_own_atoms

  integer, parameter, public :: halomul_ok = 0, halomul_bad_input = 1, halomul_not_converged = 2, halomul_failed = 3
  integer, parameter, public :: halomul_row_major = 0, halomul_column_major = 1

  type, public :: halomul_handle
    private
    type(c_ptr) :: address = c_null_ptr
  end type

  interface halomul_set_option
    module procedure set_number, set_whole_number, halomul_set_text
  end interface
  interface halomul_set_matrix
    module procedure set_real, set_complex
  end interface
  interface halomul_get_matrix
    module procedure get_real, get_complex
  end interface
  interface halomul_multiply_arrays
    module procedure multiply_real, multiply_complex
  end interface
  interface halomul_get_result
    module procedure get_number, get_numbers
  end interface

  interface
    integer(c_int) function c_start(comm, handle) bind(c, name="halomul_start_fortran")
      import
      integer(c_int), value :: comm
      type(c_ptr), intent(out) :: handle
    end function
    integer(c_int) function c_finish(handle) bind(c, name="halomul_finish")
      import
      type(c_ptr), value :: handle
    end function
    integer(c_int) function c_set_option(handle, name, number) bind(c, name="halomul_set_option")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: number
    end function
    integer(c_int) function c_set_text(handle, name, text) bind(c, name="halomul_set_text")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: name(*), text(*)
    end function
    integer(c_int) function c_set_atoms(handle, count, positions, orbitals, cell, periodic, numbers) &
        bind(c, name="halomul_set_atoms")
      import
      type(c_ptr), value :: handle
      integer(c_int), value :: count
      real(c_double), intent(in) :: positions(*)
      integer(c_int), intent(in) :: orbitals(*)
      real(c_double), intent(in), optional :: cell(*)
      integer(c_int), intent(in), optional :: periodic(*), numbers(*)
    end function
    integer(c_int) function c_set_own_atoms(handle, count, atoms, base, positions, orbitals, cell, periodic, numbers) &
        bind(c, name="halomul_set_own_atoms")
      import
      type(c_ptr), value :: handle
      integer(c_int), value :: count, base
      real(c_double), intent(in) :: positions(*)
      integer(c_int), intent(in) :: atoms(*), orbitals(*)
      real(c_double), intent(in), optional :: cell(*)
      integer(c_int), intent(in), optional :: periodic(*), numbers(*)
    end function
    integer(c_int) function c_set_entries(handle, entries, count, rows, columns, shifts, base) &
        bind(c, name="halomul_set_entries")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: entries(*)
      integer(c_int64_t), value :: count
      integer(c_int), intent(in) :: rows(*), columns(*)
      integer(c_int), intent(in), optional :: shifts(*)
      integer(c_int), value :: base
    end function
    integer(c_int) function c_set_blocks(handle, entries, count, rows, columns, shifts, displacements, row_orbitals, &
                                         column_orbitals, base, order) bind(c, name="halomul_set_blocks_ex")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: entries(*)
      integer(c_int64_t), value :: count
      integer(c_int), intent(in) :: rows(*), columns(*)
      integer(c_int), intent(in), optional :: shifts(*), row_orbitals(*), column_orbitals(*)
      real(c_double), intent(in), optional :: displacements(*)
      integer(c_int), value :: base, order
    end function
    integer(c_int) function c_set_rows(handle, count, atoms, base) bind(c, name="halomul_set_rows")
      import
      type(c_ptr), value :: handle
      integer(c_int), value :: count, base
      integer(c_int), intent(in), optional :: atoms(*)
    end function
    integer(c_int) function c_set_kgrid(handle, counts, shift) bind(c, name="halomul_set_kgrid")
      import
      type(c_ptr), value :: handle
      integer(c_int), intent(in), optional :: counts(*)
      real(c_double), intent(in), optional :: shift(*)
    end function
    integer(c_int) function c_multiply_arrays(handle, a_entries, a, b_entries, b, c_entries, c, alpha, beta, &
                                              transpose, kind) bind(c, name="halomul_multiply_arrays")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: a_entries(*), b_entries(*), c_entries(*)
      type(*), intent(in) :: a(*), b(*)
      type(*) :: c(*)
      type(*), intent(in), optional :: alpha, beta
      integer(c_int), value :: transpose, kind
    end function
    integer(c_int) function c_set_matrix(handle, matrix, entries, values, kind) bind(c, name="halomul_set_matrix")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: matrix(*), entries(*)
      type(*), intent(in) :: values(*)
      integer(c_int), value :: kind
    end function
    integer(c_int) function c_get_matrix(handle, matrix, entries, values, kind) bind(c, name="halomul_get_matrix")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: matrix(*), entries(*)
      type(*) :: values(*)
      integer(c_int), value :: kind
    end function
    integer(c_int) function c_solve(handle) bind(c, name="halomul_solve")
      import
      type(c_ptr), value :: handle
    end function
    integer(c_int) function c_get_result(handle, name, values) bind(c, name="halomul_get_result")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), intent(out) :: values(*)
    end function
    integer(c_int) function c_multiply(handle, c, a, b, cutoff, threshold) bind(c, name="halomul_multiply")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: c(*), a(*), b(*)
      real(c_double), value :: cutoff, threshold
    end function
    type(c_ptr) function c_message() bind(c, name="halomul_message")
      import
    end function
    integer(c_size_t) function c_length(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  function ended(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, c_char) :: ended
    ended = trim(text)//c_null_char
  end function

  integer(c_int) function or_one(number)
    integer, intent(in), optional :: number
    or_one = 1
    if (present(number)) or_one = int(number, c_int)
  end function

  integer(c_int) function flag(is_set)
    logical, intent(in), optional :: is_set
    flag = 0
    if (present(is_set)) flag = merge(1_c_int, 0_c_int, is_set)
  end function

  ! If the integers are absent, the copy is not allocated, and so is absent in the next call too.
  subroutine narrow(count, given, copy)
    integer, intent(in) :: count
    integer, intent(in), optional :: given(count)
    integer(c_int), allocatable, intent(out) :: copy(:)
    if (present(given)) copy = int(given, c_int)
  end subroutine

  function halomul_message() result(text)
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    call c_f_pointer(c_message(), letters, [c_length(c_message())])
    allocate (character(size(letters)) :: text)
    if (size(letters) > 0) text = transfer(letters, text)
  end function

  integer function halomul_start(comm, handle) result(status)
    type(halomul_handle), intent(out) :: handle
    integer, intent(in) :: comm  ! with mpi_f08, give comm%mpi_val
    status = c_start(int(comm, c_int), handle%address)
  end function

  integer function halomul_finish(handle) result(status)
    type(halomul_handle), intent(inout) :: handle
    status = c_finish(handle%address)
    if (status == halomul_ok) handle%address = c_null_ptr
  end function

  integer function set_number(handle, name, number) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name
    real(c_double), intent(in) :: number
    status = c_set_option(handle%address, ended(name), number)
  end function

  integer function set_whole_number(handle, name, number) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name
    integer, intent(in) :: number
    status = c_set_option(handle%address, ended(name), real(number, c_double))
  end function

  integer function halomul_set_text(handle, name, text) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name, text
    status = c_set_text(handle%address, ended(name), ended(text))
  end function

  integer function halomul_set_kgrid(handle, counts, shift) result(status)
    type(halomul_handle), intent(in) :: handle
    integer, intent(in), optional :: counts(3)  ! without them the grid is taken back
    real(c_double), intent(in), optional :: shift(3)
    integer(c_int), allocatable :: c_counts(:)
    call narrow(3, counts, c_counts)
    status = c_set_kgrid(handle%address, c_counts, shift)
  end function

  integer function halomul_set_rows(handle, atoms, base) result(status)
    type(halomul_handle), intent(in) :: handle
    integer, intent(in), optional :: atoms(:), base  ! without atoms the rows are taken back
    if (present(atoms)) then
      status = c_set_rows(handle%address, size(atoms, kind=c_int), int(atoms, c_int), or_one(base))
    else
      status = c_set_rows(handle%address, -1_c_int, base=1_c_int)
    end if
  end function

  integer function halomul_set_atoms(handle, positions, orbitals, cell, periodic, numbers) result(status)
    type(halomul_handle), intent(in) :: handle
    integer, intent(in) :: orbitals(:)
    real(c_double), intent(in) :: positions(3, size(orbitals))
    real(c_double), intent(in), optional :: cell(3, 3)  ! cell(:, n) is a vector
    logical, intent(in), optional :: periodic(3)
    integer, intent(in), optional :: numbers(size(orbitals))
    integer(c_int) :: flags(3)
    integer(c_int), allocatable :: c_numbers(:)
    flags = flag(present(cell))
    if (present(periodic)) flags = merge(1_c_int, 0_c_int, periodic)
    call narrow(size(orbitals), numbers, c_numbers)
    status = c_set_atoms(handle%address, size(orbitals, kind=c_int), positions, int(orbitals, c_int), cell, flags, &
                         c_numbers)
  end function

  integer function halomul_set_own_atoms(handle, atoms, positions, orbitals, cell, periodic, numbers, base) result(status)
    type(halomul_handle), intent(in) :: handle
    integer, intent(in) :: atoms(:), orbitals(size(atoms))
    real(c_double), intent(in) :: positions(3, size(atoms))
    real(c_double), intent(in), optional :: cell(3, 3)
    logical, intent(in), optional :: periodic(3)
    integer, intent(in), optional :: numbers(size(atoms)), base
    integer(c_int) :: flags(3)
    integer(c_int), allocatable :: c_numbers(:)
    flags = flag(present(cell))
    if (present(periodic)) flags = merge(1_c_int, 0_c_int, periodic)
    call narrow(size(atoms), numbers, c_numbers)
    status = c_set_own_atoms(handle%address, size(atoms, kind=c_int), int(atoms, c_int), or_one(base), positions, &
                             int(orbitals, c_int), cell, flags, c_numbers)
  end function

  integer function halomul_set_entries(handle, entries, rows, columns, shifts, base) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: entries
    integer, intent(in) :: rows(:), columns(size(rows))
    integer, intent(in), optional :: shifts(3, size(rows)), base
    integer(c_int), allocatable :: c_shifts(:)
    call narrow(3 * size(rows), shifts, c_shifts)
    status = c_set_entries(handle%address, ended(entries), size(rows, kind=c_int64_t), int(rows, c_int), &
                           int(columns, c_int), c_shifts, or_one(base))
  end function

  integer function halomul_set_blocks(handle, entries, rows, columns, shifts, base, order, displacements, &
                                      row_orbitals, column_orbitals) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: entries
    integer, intent(in) :: rows(:), columns(size(rows))
    integer, intent(in), optional :: shifts(3, size(rows)), base, order, row_orbitals(:), column_orbitals(:)
    real(c_double), intent(in), optional :: displacements(3, size(rows))
    integer(c_int), allocatable :: c_shifts(:), heights(:), widths(:)
    call narrow(3 * size(rows), shifts, c_shifts)
    if (present(row_orbitals)) heights = int(row_orbitals, c_int)
    if (present(column_orbitals)) widths = int(column_orbitals, c_int)
    status = c_set_blocks(handle%address, ended(entries), size(rows, kind=c_int64_t), int(rows, c_int), &
                          int(columns, c_int), c_shifts, displacements, heights, widths, or_one(base), or_one(order))
  end function

  integer function multiply_real(handle, a_entries, a, b_entries, b, c_entries, c, alpha, beta, transpose) &
      result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: a_entries, b_entries, c_entries
    real(c_double), intent(in) :: a(*), b(*)
    real(c_double), intent(inout) :: c(*)
    real(c_double), intent(in), optional :: alpha, beta
    logical, intent(in), optional :: transpose
    status = c_multiply_arrays(handle%address, ended(a_entries), a, ended(b_entries), b, ended(c_entries), c, &
                               alpha, beta, flag(transpose), 0_c_int)
  end function

  integer function multiply_complex(handle, a_entries, a, b_entries, b, c_entries, c, alpha, beta, transpose) &
      result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: a_entries, b_entries, c_entries
    complex(c_double_complex), intent(in) :: a(*), b(*)
    complex(c_double_complex), intent(inout) :: c(*)
    complex(c_double_complex), intent(in), optional :: alpha, beta
    logical, intent(in), optional :: transpose
    status = c_multiply_arrays(handle%address, ended(a_entries), a, ended(b_entries), b, ended(c_entries), c, &
                               alpha, beta, flag(transpose), 1_c_int)
  end function

  integer function set_real(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    real(c_double), intent(in) :: values(*)
    status = c_set_matrix(handle%address, ended(matrix), ended(entries), values, 0_c_int)
  end function

  integer function set_complex(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    complex(c_double_complex), intent(in) :: values(*)
    status = c_set_matrix(handle%address, ended(matrix), ended(entries), values, 1_c_int)
  end function

  integer function get_real(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    real(c_double), intent(out) :: values(*)
    status = c_get_matrix(handle%address, ended(matrix), ended(entries), values, 0_c_int)
  end function

  integer function get_complex(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    complex(c_double_complex), intent(out) :: values(*)
    status = c_get_matrix(handle%address, ended(matrix), ended(entries), values, 1_c_int)
  end function

  integer function halomul_solve(handle) result(status)
    type(halomul_handle), intent(in) :: handle
    status = c_solve(handle%address)
  end function

  integer function get_number(handle, name, number) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name
    real(c_double), intent(out) :: number
    real(c_double) :: found(1)
    ! An array would not fit, so its name is spoilt and the call is refused.
    status = c_get_result(handle%address, ended(trim(name)//merge("(:)", "   ", index(name, "populations") > 0)), found)
    number = found(1)
  end function

  integer function get_numbers(handle, name, numbers) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name
    real(c_double), intent(out) :: numbers(*)
    status = c_get_result(handle%address, ended(name), numbers)
  end function

  integer function halomul_multiply(handle, c, a, b, cutoff, threshold) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: c, a, b
    real(c_double), intent(in), optional :: cutoff, threshold
    real(c_double) :: limits(2)
    limits = 0
    if (present(cutoff)) limits(1) = cutoff
    if (present(threshold)) limits(2) = threshold
    status = c_multiply(handle%address, ended(c), ended(a), ended(b), limits(1), limits(2))
  end function

end module
