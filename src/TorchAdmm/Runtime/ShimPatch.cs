// The build task in build/TorchAdmm.targets compiles this file too, against .NET Standard 2.0 and without implicit usings.
#nullable enable
#pragma warning disable IDE0005
using System;
using System.Collections.Generic;
using System.IO;
using System.Linq;
using System.Text;
#pragma warning restore IDE0005

namespace TorchAdmm;

/// <summary>
/// TorchSharp's native shim demands GLIBCXX_3.4.32 for one symbol, GCC 13's marker for stream initialisation, which nothing
/// calls. Marking that demand as weak lets the shim load against an older libstdc++.
/// </summary>
internal static class ShimPatch
{
    private const string Version = "GLIBCXX_3.4.32";
    private const string Marker = "_ZSt21ios_base_library_initv";
    private const uint DynamicSymbols = 11;
    private const uint VersionNeeds = 0x6ffffffe;
    private const uint SymbolVersions = 0x6fffffff;
    private const byte WeakFlag = 2;
    private const int SymbolSize = 24;

    /// <summary>The file's bytes with the demand made weak, or null where that is needless or unsafe.</summary>
    public static byte[]? PatchedBytes(string path)
    {
        if (!File.Exists(path))
            return null;
        var elf = File.ReadAllBytes(path);
        return TryWeaken(elf) && SystemLacksVersion() ? elf : null;
    }

    /// <summary>Replaces the directory entry, so a hard link into the package cache keeps its bytes.</summary>
    public static void Replace(string path, byte[] bytes)
    {
        var temporary = path + "." + Guid.NewGuid().ToString("N");
        File.WriteAllBytes(temporary, bytes);
        try
        {
            File.Move(temporary, path);
        }
        catch (IOException) when (File.Exists(path))
        {
            File.Replace(temporary, path, null);
        }
    }

    /// <summary>The path of a library that this process has loaded.</summary>
    public static string? LoadedPath(string fileName) =>
        File.ReadLines("/proc/self/maps")
            .Select(line => new string(line.SkipWhile(c => c != '/').ToArray()))
            .FirstOrDefault(path => Path.GetFileName(path).StartsWith(fileName, StringComparison.Ordinal));

    /// <summary>Sets the weak flag, if the version is demanded and the marker is its only symbol.</summary>
    public static bool TryWeaken(byte[] elf)
    {
        try
        {
            bool isLittleEndianElf64 = BitConverter.ToUInt32(elf, 0) == 0x464c457f && elf[4] == 2 && elf[5] == 1;
            if (!isLittleEndianElf64 || FindDemand(elf) is not int demand || (elf[demand + 4] & WeakFlag) != 0)
                return false;
            if (!SymbolsOfVersion(elf, BitConverter.ToUInt16(elf, demand + 6)).SequenceEqual([Marker]))
                return false;
            elf[demand + 4] |= WeakFlag;
            return true;
        }
        catch (Exception e) when (e is ArgumentException or IndexOutOfRangeException or InvalidOperationException)
        {
            return false;
        }
    }

    private static bool SystemLacksVersion() =>
        LoadedPath("libstdc++.so") is { } path && !Encoding.ASCII.GetString(File.ReadAllBytes(path)).Contains(Version + "\0");

    private static int? FindDemand(byte[] elf)
    {
        var needs = Sections(elf).First(section => section.Type == VersionNeeds);
        int names = Sections(elf).ElementAt(needs.Link).Offset;
        foreach (int library in Chain(elf, needs.Offset, nextAt: 12))
        {
            foreach (int version in Chain(elf, library + Int32(elf, library + 8), nextAt: 12))
            {
                if (Text(elf, names + Int32(elf, version + 8)) == Version)
                    return version;
            }
        }

        return null;
    }

    private static IEnumerable<string> SymbolsOfVersion(byte[] elf, int version)
    {
        var symbols = Sections(elf).First(section => section.Type == DynamicSymbols);
        int versions = Sections(elf).First(section => section.Type == SymbolVersions).Offset;
        int names = Sections(elf).ElementAt(symbols.Link).Offset;
        return Enumerable
            .Range(0, symbols.Size / SymbolSize)
            .Where(i => (BitConverter.ToUInt16(elf, versions + 2 * i) & 0x7fff) == version)
            .Select(i => Text(elf, names + Int32(elf, symbols.Offset + SymbolSize * i)));
    }

    private static IEnumerable<(uint Type, int Offset, int Size, int Link)> Sections(byte[] elf) =>
        Enumerable
            .Range(0, BitConverter.ToUInt16(elf, 0x3c))
            .Select(i => Int32(elf, 0x28) + i * BitConverter.ToUInt16(elf, 0x3a))
            .Select(at => (BitConverter.ToUInt32(elf, at + 4), Int32(elf, at + 24), Int32(elf, at + 32), Int32(elf, at + 40)));

    private static IEnumerable<int> Chain(byte[] elf, int at, int nextAt)
    {
        for (int step = 1; step > 0; at += step)
        {
            yield return at;
            step = Int32(elf, at + nextAt);
        }
    }

    private static int Int32(byte[] elf, int at) => BitConverter.ToInt32(elf, at);

    private static string Text(byte[] elf, int at) => Encoding.ASCII.GetString(elf, at, Array.IndexOf(elf, (byte)0, at) - at);
}

#if !NET
public sealed class PatchTorchShim : Microsoft.Build.Utilities.Task
{
    public string Source { get; set; } = "";

    public string Destination { get; set; } = "";

    public override bool Execute()
    {
        if (ShimPatch.PatchedBytes(Source) is { } patched)
            ShimPatch.Replace(Destination, patched);
        return true;
    }
}
#endif
