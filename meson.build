project(
  'sitr',
  'c',
  'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'cpp_std=c++17', 'b_ndebug=if-release'],
)

py = import('python').find_installation(pure: false)

install_subdir(
  'src/sitr',
  install_dir: py.get_install_dir(),
  exclude_files: [
    'smoothing/_sitr_cython.pyx',
    'smoothing/_binned.pxi',
    'smoothing/_cells.pxi',
    'smoothing/_local_linear.pxi',
    'smoothing/_mixture.pxi',
    'smoothing/_rows.pxi',
    'smoothing/_windows.pxi',
  ],
)
install_subdir('csrc/sitr', install_dir: py.get_install_dir() / 'sitr' / 'include')

py.extension_module(
  '_sitr_cython',
  'src/sitr/smoothing/_sitr_cython.pyx',
  dependencies: meson.get_compiler('c').find_library('m', required: false),
  subdir: 'sitr/smoothing',
  install: true,
)

# The C++ uses the vector extensions of GCC and Clang. With anything else, Cython does the work.
cpp = get_option('cpp')
cpp = cpp.require(not cpp.disabled() and add_languages('cpp', native: false, required: cpp))
if cpp.allowed()
  cpp = cpp.require(
    meson.get_compiler('cpp').get_argument_syntax() == 'gcc',
    error_message: 'the C++ backend needs GCC or Clang',
  )
endif
if cpp.allowed()
  py.extension_module(
    '_sitr_cpp',
    'csrc/bindings.cpp',
    'csrc/bind_sums.cpp',
    include_directories: 'csrc',
    dependencies: [dependency('pybind11', include_type: 'system'), dependency('threads')],
    override_options: ['warning_level=3', 'werror=@0@'.format(get_option('strict'))],
    subdir: 'sitr/smoothing',
    install: true,
  )
endif
