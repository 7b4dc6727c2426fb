# halomul: add_subdirectory() this folder, and link with halomul, or with halomul_fortran if Fortran is enabled.
cmake_minimum_required(VERSION 3.14)
project(halomul C)
find_package(MPI REQUIRED COMPONENTS C)

add_library(halomul STATIC halomul.c)
set_target_properties(halomul PROPERTIES C_STANDARD 11 POSITION_INDEPENDENT_CODE ON)
target_include_directories(halomul PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}" PRIVATE "@INCLUDE@")
target_link_libraries(halomul PUBLIC MPI::MPI_C "@LIBRARY@" ${CMAKE_DL_LIBS} m)

# halomul.c explains this empty library.
file(TOUCH "${CMAKE_CURRENT_BINARY_DIR}/empty.c")
add_library(halomul_mpich_alias SHARED "${CMAKE_CURRENT_BINARY_DIR}/empty.c")
set_target_properties(halomul_mpich_alias PROPERTIES OUTPUT_NAME mpi SOVERSION 12)
target_compile_definitions(halomul PRIVATE HALOMUL_MPICH_ALIAS="$<TARGET_FILE:halomul_mpich_alias>")
add_dependencies(halomul halomul_mpich_alias)

if(CMAKE_Fortran_COMPILER_LOADED)
  add_library(halomul_fortran STATIC halomul.f90)
  set_target_properties(halomul_fortran PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_include_directories(halomul_fortran PUBLIC "${CMAKE_CURRENT_BINARY_DIR}")
  target_link_libraries(halomul_fortran PUBLIC halomul)
endif()
