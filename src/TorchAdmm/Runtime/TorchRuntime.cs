using System.Diagnostics.CodeAnalysis;
using System.Reflection;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Security.Cryptography;

namespace TorchAdmm;

/// <summary>Loads TorchSharp's native code, also on Linux systems whose libstdc++ is too old for it as shipped.</summary>
public static class TorchRuntime
{
    internal const string VersionOfLibtorch = "libtorchPackageVersion";

    private const string Shim = "libLibTorchSharp.so";
    private const string NativeSubfolder = "runtimes/linux-x64/native";
    private static readonly Lock Gate = new();
    private static bool s_loaded;

    /// <summary>A program's own folder, or in a notebook <c>torchsharp/VERSION/lib/FRAMEWORK</c> in the package cache.</summary>
    private static string TorchSharpFolder => Path.GetDirectoryName(typeof(torch).Assembly.Location) ?? AppContext.BaseDirectory;

    /// <summary>
    /// Loads the native code now. Programs need not call this; a notebook or script calls it before its first use of <c>torch</c>.
    /// Set the environment variable <c>TORCHADMM_PATCH_NATIVE</c> to 0 to load the files only as they are.
    /// </summary>
    /// <exception cref="DllNotFoundException">The native code cannot be loaded. The message has the loader's reason, and what the system must have.</exception>
    /// <exception cref="NotSupportedException">This version of TorchSharp lacks something that TorchAdmm needs.</exception>
    public static void Load()
    {
        TorchSharpInternals.Require();
        Load(onlyIfPatchIsNeeded: false);
    }

    [ModuleInitializer]
    [SuppressMessage("Usage", "CA2255", Justification = "The shim must be in place before the caller's first use of torch.")]
    internal static void LoadEarlyIfPatchIsNeeded()
    {
        try
        {
            Load(onlyIfPatchIsNeeded: true);
        }
        catch (Exception e) when (e is DllNotFoundException or IOException or UnauthorizedAccessException)
        {
            // Throwing here would poison the assembly. The next call of Load reports the failure.
        }
    }

    private static void Load(bool onlyIfPatchIsNeeded)
    {
        lock (Gate)
        {
            if (s_loaded || !OperatingSystem.IsLinux())
                return;
            string? shim = FindShim();
            string? patched = shim is null ? null : PrivateCopy(shim);
            if (patched is null && onlyIfPatchIsNeeded)
                return;

            // A user may have built the shim for another processor, and put it where the system looks.
            if (shim is null && RuntimeInformation.ProcessArchitecture != Architecture.X64 && !NativeLibrary.TryLoad(Shim, out _))
                throw Platforms.LoadFailure(RuntimeInformation.ProcessArchitecture, cause: null);

            // A shim that needs no patch is loaded here only for a truthful error, and only where no back end has to be chosen.
            if (patched is not null || (shim is not null && HasLibtorch(Path.GetDirectoryName(shim)!)))
                LoadShim(patched ?? shim!);
            s_loaded = true;
        }
    }

    private static void LoadShim(string path)
    {
        if (ShimPatch.LoadedPath(Shim) is not null)
            return;
        string libtorch = FindLibtorch()
            ?? throw new DllNotFoundException(
                "TorchSharp has no back end. Reference the package TorchSharp-cpu, or a CUDA one, from the program."
            );
        try
        {
            NativeLibrary.Load(Path.Combine(libtorch, "libtorch.so"));
            NativeLibrary.Load(path);
        }
        catch (DllNotFoundException e)
        {
            throw Platforms.LoadFailure(RuntimeInformation.ProcessArchitecture, e);
        }
    }

    private static string? FindShim() => NativeFolders().Select(folder => Path.Combine(folder, Shim)).FirstOrDefault(File.Exists);

    // Two copies of libtorch in one process abort it, so this follows TorchSharp's order. Asking the system comes last, since it may
    // hold another version for Python.
    private static string? FindLibtorch()
    {
        static string? Loaded() => Path.GetDirectoryName(ShimPatch.LoadedPath("libtorch_cpu.so"));
        return Loaded()
            ?? NativeFolders().Append(CpuPackageFolder()).FirstOrDefault(HasLibtorch)
            ?? (NativeLibrary.TryLoad("torch_cpu", typeof(torch).Assembly, null, out _) ? Loaded() : null);
    }

    private static bool HasLibtorch(string folder) => File.Exists(Path.Combine(folder, "libtorch.so"));

    // Read as a constant, because touching any member of torch starts its own attempt to load.
    private static string CpuPackageFolder()
    {
        object? version = typeof(torch).GetField(VersionOfLibtorch, BindingFlags.NonPublic | BindingFlags.Static)?.GetRawConstantValue();
        string name = Version.TryParse(version as string, out var parsed) ? parsed.ToString(parsed.Revision > 0 ? 4 : 3) : "";
        return Path.GetFullPath($"../../../../libtorch-cpu-linux-x64/{name}/{NativeSubfolder}", TorchSharpFolder);
    }

    private static IEnumerable<string> NativeFolders()
    {
        string searched = AppContext.GetData("NATIVE_DLL_SEARCH_DIRECTORIES") as string ?? "";
        return
        [
            .. searched.Split(Path.PathSeparator, StringSplitOptions.RemoveEmptyEntries),
            TorchSharpFolder,
            Path.GetFullPath($"../../{NativeSubfolder}", TorchSharpFolder),
        ];
    }

    private static string? PrivateCopy(string shim)
    {
        if (Environment.GetEnvironmentVariable("TORCHADMM_PATCH_NATIVE") == "0" || ShimPatch.PatchedBytes(shim) is not { } patched)
            return null;

        string cache = Environment.GetEnvironmentVariable("XDG_CACHE_HOME") is { Length: > 0 } configured
            ? configured
            : Path.Combine(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile), ".cache");
        string copy = Path.Combine(cache, "torchadmm", Convert.ToHexStringLower(SHA256.HashData(patched), 0, 8), Shim);
        try
        {
            if (!File.Exists(copy) || !File.ReadAllBytes(copy).AsSpan().SequenceEqual(patched))
                AtomicFile.Write(copy, stream => stream.Write(patched));
            return copy;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new DllNotFoundException($"Cannot write {copy}: {e.Message} Set XDG_CACHE_HOME to a folder that you can write to.", e);
        }
    }
}
