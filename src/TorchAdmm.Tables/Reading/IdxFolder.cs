using System.Buffers.Binary;
using System.IO.Enumeration;

namespace TorchAdmm.Tables;

/// <summary>MNIST's layout: <c>train</c> and <c>t10k</c> pairs of IDX files of bytes, each perhaps gzipped.</summary>
internal static class IdxFolder
{
    private const int MaxPixels = TableLimits.Columns;

    public static bool Has(string folder, string part) => Find(folder, part, "images") is not null;

    public static NumericTable Read(string folder, string part)
    {
        string PathOf(string kind) =>
            Find(folder, part, kind)
            ?? throw new FileNotFoundException(
                $"{folder} has no IDX file named like {part}-{kind}-idx…-ubyte. Give a table, or a folder in MNIST's layout."
            );
        var (shape, pixels) = ReadArray(PathOf("images"), dimensions: 3);
        var (count, labels) = ReadArray(PathOf("labels"), dimensions: 1);
        if (count[0] != shape[0])
            throw new InvalidDataException($"{folder} has {shape[0]} {part} images but {count[0]} labels. Use files of the same data set.");

        int width = shape[1] * shape[2];
        return new(
            PathOf("images"),
            shape[0],
            Enumerable.Range(0, width).Select(i => $"pixel_{i / shape[2]}_{i % shape[2]}"),
            (row, column) => column == width ? labels[row] : pixels[row * width + column],
            new(shape[1], shape[2])
        );
    }

    private static string? Find(string folder, string part, string kind) =>
        Directory
            .GetFiles(folder)
            .Where(path => FileSystemName.MatchesSimpleExpression($"*{part}-{kind}?idx*ubyte*", Path.GetFileName(path)))
            .Order(StringComparer.Ordinal)
            .FirstOrDefault();

    private static (int[] Shape, byte[] Values) ReadArray(string path, int dimensions)
    {
        using var file = new InputFile(path);
        long length = 0;
        file.Scan(bytes => length += bytes.Length);

        using var stream = file.Open();
        byte[] header = new byte[4 + 4 * dimensions];
        int read = stream.ReadAtLeast(header, header.Length, throwOnEndOfStream: false);
        if (read < header.Length || BinaryPrimitives.ReadInt32BigEndian(header) != 0x800 + dimensions)
            throw new InvalidDataException($"{path} is not an IDX file of bytes in {dimensions} dimensions. Copy it again.");

        int[] shape = [.. header.Chunk(4).Skip(1).Select(size => BinaryPrimitives.ReadInt32BigEndian(size))];
        double cells = shape.Aggregate(1.0, (product, size) => product * size);
        if (shape.Min() < 1 || cells != length - header.Length)
            throw new InvalidDataException(
                $"{path} declares {string.Join(" × ", shape)} values but holds {length - header.Length}. Copy it again."
            );
        if (cells > TableLimits.DecompressedBytes || cells / shape[0] > MaxPixels)
            throw new InvalidDataException($"{path} is past the limits of 2 GB and 20,000 pixels an image. Use fewer or smaller images.");

        byte[] values = new byte[(int)cells];
        stream.ReadExactly(values);
        return (shape, values);
    }
}
