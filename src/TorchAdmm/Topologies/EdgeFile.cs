using System.Globalization;

namespace TorchAdmm;

/// <summary>Reads a list of edges, one a line.</summary>
internal static class EdgeFile
{
    public static List<(int First, int Second)> Read(string path)
    {
        if (new FileInfo(path).Length > 64_000_000)
            throw new InvalidDataException($"{path} is larger than the 64 MB allowed for an edge list. Check the path.");

        static int? Rank(string text) => ushort.TryParse(text, CultureInfo.InvariantCulture, out ushort rank) ? rank : null;
        List<(int, int)> edges = [];
        foreach (var (index, line) in File.ReadLines(path).Index())
        {
            string[] cells = line.Split('#')[0].Split([' ', '\t', ',', ';'], StringSplitOptions.RemoveEmptyEntries);
            if (cells.Length == 2 && Rank(cells[0]) is int first && Rank(cells[1]) is int second)
                edges.Add((first, second));
            else if (cells.Length > 0)
                throw new InvalidDataException($"{path}, line {index + 1}: expected two ranks counted from 0, such as '0 1'.");
        }

        return edges;
    }
}
