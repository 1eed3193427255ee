using System.Runtime.InteropServices;

namespace TorchAdmm.Mpi;

/// <summary>Finds the MPI library that belongs to the launcher which started this process.</summary>
internal static unsafe class MpiLibrary
{
    private const string Variable = "TORCHADMM_MPI_LIBRARY";
    private const int LoadNow = 2,
        ShareSymbols = 0x100;

    private static readonly string[] OpenMpi = ["libmpi.so.40", "libmpi.40.dylib"],
        Mpich = ["libmpich.so.12", "libmpi.so.12", "libmpi.12.dylib"];

    public static nint Load()
    {
        // With the wrong library, each rank would start alone and believe that it was the whole job.
        static bool IsSet(string name) => !string.IsNullOrEmpty(Environment.GetEnvironmentVariable(name));
        string[] names =
            IsSet(Variable) ? [Environment.GetEnvironmentVariable(Variable)!]
            : IsSet("OMPI_COMM_WORLD_SIZE") ? OpenMpi
            : IsSet("PMI_SIZE") ? [.. Mpich, .. OpenMpi]
            : [.. OpenMpi, .. Mpich];
        foreach (string name in names)
        {
            if (NativeLibrary.TryLoad(name, out nint library))
            {
                ShareSymbolsWithPlugins(name);
                return library;
            }
        }

        throw new DllNotFoundException(
            $"MPI was not found: tried {string.Join(", ", names)}. Install Open MPI (Debian: openmpi-bin) or MPICH (Debian: mpich), or set {Variable} to its library."
        );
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
