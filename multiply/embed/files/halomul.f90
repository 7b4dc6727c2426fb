! halomul for Fortran. halomul.h explains each call. Here indices count from 1 unless `base` is given, and blocks are
! column-major.
module halomul
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: halomul_start, halomul_finish, halomul_message, halomul_set_option, halomul_set_atoms, halomul_set_entries
  public :: halomul_set_blocks, halomul_set_matrix, halomul_get_matrix, halomul_solve, halomul_get_result
  public :: halomul_multiply

  integer, parameter, public :: halomul_ok = 0, halomul_bad_input = 1, halomul_not_converged = 2, halomul_failed = 3

  type, public :: halomul_handle
    private
    type(c_ptr) :: address = c_null_ptr
  end type

  interface halomul_set_option
    module procedure set_number, set_whole_number, set_text
  end interface
  interface halomul_set_matrix
    module procedure set_real, set_complex
  end interface
  interface halomul_get_matrix
    module procedure get_real, get_complex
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
    integer(c_int) function c_set_blocks(handle, entries, count, rows, columns, shifts, base, order) &
        bind(c, name="halomul_set_blocks")
      import
      type(c_ptr), value :: handle
      character(kind=c_char), intent(in) :: entries(*)
      integer(c_int64_t), value :: count
      integer(c_int), intent(in) :: rows(*), columns(*)
      integer(c_int), intent(in), optional :: shifts(*)
      integer(c_int), value :: base, order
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

  integer(c_int) function first_index(base)
    integer(c_int), intent(in), optional :: base
    first_index = 1
    if (present(base)) first_index = base
  end function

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

  integer function set_text(handle, name, text) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: name, text
    status = c_set_text(handle%address, ended(name), ended(text))
  end function

  integer function halomul_set_atoms(handle, positions, orbitals, cell, periodic, numbers) result(status)
    type(halomul_handle), intent(in) :: handle
    integer(c_int), intent(in) :: orbitals(:)
    real(c_double), intent(in) :: positions(3, size(orbitals))
    real(c_double), intent(in), optional :: cell(3, 3)  ! cell(:, n) is a vector
    logical, intent(in), optional :: periodic(3)
    integer(c_int), intent(in), optional :: numbers(size(orbitals))
    integer(c_int) :: flags(3)
    flags = merge(1, 0, present(cell))
    if (present(periodic)) flags = merge(1, 0, periodic)
    status = c_set_atoms(handle%address, size(orbitals), positions, orbitals, cell, flags, numbers)
  end function

  integer function halomul_set_entries(handle, entries, rows, columns, shifts, base) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: entries
    integer(c_int), intent(in) :: rows(:), columns(size(rows))
    integer(c_int), intent(in), optional :: shifts(3, size(rows)), base
    status = c_set_entries(handle%address, ended(entries), size(rows, kind=c_int64_t), rows, columns, shifts, &
                           first_index(base))
  end function

  integer function halomul_set_blocks(handle, entries, rows, columns, shifts, base) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: entries
    integer(c_int), intent(in) :: rows(:), columns(size(rows))
    integer(c_int), intent(in), optional :: shifts(3, size(rows)), base
    status = c_set_blocks(handle%address, ended(entries), size(rows, kind=c_int64_t), rows, columns, shifts, &
                           first_index(base), 1)
  end function

  integer function set_real(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    real(c_double), intent(in) :: values(*)
    status = c_set_matrix(handle%address, ended(matrix), ended(entries), values, 0)
  end function

  integer function set_complex(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    complex(c_double_complex), intent(in) :: values(*)
    status = c_set_matrix(handle%address, ended(matrix), ended(entries), values, 1)
  end function

  integer function get_real(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    real(c_double), intent(out) :: values(*)
    status = c_get_matrix(handle%address, ended(matrix), ended(entries), values, 0)
  end function

  integer function get_complex(handle, matrix, entries, values) result(status)
    type(halomul_handle), intent(in) :: handle
    character(*), intent(in) :: matrix, entries
    complex(c_double_complex), intent(out) :: values(*)
    status = c_get_matrix(handle%address, ended(matrix), ended(entries), values, 1)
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
    status = c_get_result(handle%address, ended(trim(name)//merge("(:)", "   ", name == "populations")), found)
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
