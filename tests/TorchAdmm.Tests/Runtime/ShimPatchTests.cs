using System.Text;

namespace TorchAdmm.Tests;

public class ShimPatchTests
{
    [Fact]
    public void Only_the_weak_flag_of_the_one_version_is_set()
    {
        byte[] elf = Elf("_ZSt21ios_base_library_initv", out int flagsAt),
            expected = [.. elf];
        expected[flagsAt] = 2;

        Assert.True(ShimPatch.TryWeaken(elf));
        Assert.Equal(expected, elf);
        Assert.False(ShimPatch.TryWeaken(elf));
    }

    [Fact]
    public void A_library_that_really_needs_the_version_is_left_alone() => Assert.False(ShimPatch.TryWeaken(Elf("_ZSt9something", out _)));

    [Fact]
    public void A_damaged_file_changes_by_at_most_that_flag()
    {
        var random = new Random(1);
        for (int trial = 0; trial < 500; trial++)
        {
            byte[] elf = Fuzz.Mangle(Elf("_ZSt21ios_base_library_initv", out _), random),
                before = [.. elf];
            Assert.Equal(ShimPatch.TryWeaken(elf) ? 1 : 0, elf.Zip(before).Count(pair => pair.First != pair.Second));
        }
    }

    [FactNeeding("ln")]
    public void Replacing_a_hard_link_leaves_the_other_name_as_it_was()
    {
        using var folder = new TempFolder();
        using var link = new ChildProcess(["ln", folder.Write("cache", "old"), folder["output"]]);
        link.WaitForExit().Succeeded();

        ShimPatch.Replace(folder["output"], "new"u8.ToArray());

        Assert.Equal(["old", "new"], new[] { "cache", "output" }.Select(name => File.ReadAllText(folder[name])));
    }

    /// <summary>A library whose one symbol demands GLIBCXX_3.4.32.</summary>
    private static byte[] Elf(string symbol, out int flagsAt)
    {
        const int Sections = 64,
            Symbols = 320,
            Versions = 368,
            Needs = 376,
            Names = 408;
        byte[] elf = [.. new byte[Names], .. Encoding.ASCII.GetBytes($"\0GLIBCXX_3.4.32\0{symbol}\0")];
        void Put(int at, int value) => BitConverter.TryWriteBytes(elf.AsSpan(at), value);
        "\u007fELF\u0002\u0001"u8.CopyTo(elf);
        Put(0x28, Sections);
        Put(0x3a, 64 | 4 << 16);
        foreach (
            var (index, (type, offset, size)) in new[]
            {
                (3, Names, 0),
                (11, Symbols, 48),
                (0x6fffffff, Versions, 4),
                (0x6ffffffe, Needs, 32),
            }.Index()
        )
        {
            Put(Sections + 64 * index + 4, type);
            Put(Sections + 64 * index + 24, offset);
            Put(Sections + 64 * index + 32, size);
        }

        Put(Symbols + 24, 16);
        Put(Versions, 7 << 16);
        Put(Needs + 8, 16);
        Put(flagsAt = Needs + 20, 7 << 16);
        Put(Needs + 24, 1);
        return elf;
    }
}
