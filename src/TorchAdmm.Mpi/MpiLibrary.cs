using System.Runtime.InteropServices;

namespace TorchAdmm.Mpi;

/// <summary>Finds the MPI library that belongs to the launcher which started this process.</summary>
internal static unsafe class MpiLibrary
{
    public const string Variable = "TORCHADMM_MPI_LIBRARY";
    private const int LoadNow = 2;
    private const int ShareSymbols = 0x100;

    private static readonly string[] OpenMpi = ["libmpi.so.40", "libmpi.40.dylib"];
    private static readonly string[] Mpich = ["libmpich.so.12", "libmpi.so.12", "libmpi.12.dylib"];

    public static nint Load()
    {
        string[] names =
            Launcher.Variable(Variable) is { } given ? [given]
            : Launcher.Variable("OMPI_COMM_WORLD_SIZE") is not null ? OpenMpi
            : Launcher.Variable("PMI_SIZE") is not null ? [.. Mpich, .. OpenMpi]
            : [.. OpenMpi, .. Mpich];
        KeepUcxOffOurSignals();
        foreach (string name in names)
        {
            if (NativeLibrary.TryLoad(name, out nint library))
            {
                RequireKnown(library, name);
                ShareSymbolsWithPlugins(name);
                return library;
            }
        }

        throw new DllNotFoundException(
            $"MPI was not found: tried {string.Join(", ", names)}. Install Open MPI (Debian: openmpi-bin) or MPICH (Debian: mpich), or set {Variable} to its library."
        );
    }

    /// <summary>Whether a library's account of itself names one that keeps MPICH's handles.</summary>
    public static bool HasMpichHandles(string version) =>
        Array.Exists(["MPICH", "Intel(R) MPI", "MVAPICH", "ParaStation"], family => version.Contains(family, StringComparison.Ordinal));

    // With another library's handles, the first call would crash or quietly do something else.
    private static void RequireKnown(nint library, string name)
    {
        if (NativeLibrary.TryGetExport(library, "ompi_mpi_comm_world", out _))
            return;

        // Both may be called before MPI starts. A build for MPI 5's standard interface has a version of that, and other handles.
        byte[] text = new byte[1 << 16];
        int length = 0;
        int major = -1;
        int minor;
        fixed (byte* first = text)
        {
            if (NativeLibrary.TryGetExport(library, "MPI_Get_library_version", out nint describe))
                _ = ((delegate* unmanaged<byte*, int*, int>)describe)(first, &length);
        }

        if (NativeLibrary.TryGetExport(library, "MPI_Abi_get_version", out nint standard))
            _ = ((delegate* unmanaged<int*, int*, int>)standard)(&major, &minor);
        if (major > 0 || !HasMpichHandles(ForeignText.Read(text, Math.Clamp(length, 0, 1024))))
            throw new DllNotFoundException(
                $"{name} is not an MPI library whose handles are known. Set {Variable} to that of Open MPI, of MPICH, or of one compatible with MPICH."
            );
    }

    // UCX takes over SIGSEGV when it is loaded, and .NET needs that for a NullReferenceException. It reads the native environment,
    // which .NET's own setter leaves alone.
    private static void KeepUcxOffOurSignals()
    {
        if (!OperatingSystem.IsLinux() || !NativeLibrary.TryGetExport(NativeLibrary.GetMainProgramHandle(), "setenv", out nint setenv))
            return;
        fixed (
            byte* name = "UCX_ERROR_SIGNALS\0"u8,
                empty = "\0"u8
        )
            _ = ((delegate* unmanaged<byte*, byte*, int, int>)setenv)(name, empty, 0);
    }

    // Open MPI's plug-ins expect its symbols to be global, and .NET loads every library privately.
    private static void ShareSymbolsWithPlugins(string name)
    {
        if (!OperatingSystem.IsLinux() || !NativeLibrary.TryGetExport(NativeLibrary.GetMainProgramHandle(), "dlopen", out nint dlopen))
            return;
        nint text = Marshal.StringToCoTaskMemUTF8(name);
        ((delegate* unmanaged<nint, int, nint>)dlopen)(text, LoadNow | ShareSymbols);
        Marshal.FreeCoTaskMem(text);
    }
}
