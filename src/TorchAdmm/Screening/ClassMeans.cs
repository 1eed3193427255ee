using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>
/// How some classes differ from each other at one or more sites: each one's mean of every input, in deviations from the mean of these
/// classes. That is the same at honest sites, whatever their mix of classes and wherever their inputs are centred.
/// </summary>
/// <param name="Names">The classes.</param>
/// <param name="Offsets">For each class, a number for each input.</param>
/// <param name="Noise">For each class, the variance that chance gives each of those numbers, at most.</param>
internal sealed record ClassMeans(string[] Names, double[][] Offsets, double[] Noise)
{
    /// <summary>A class is told from the rest by an input if its offset is so many standard errors,</summary>
    private const double Sure = 3.5;

    /// <summary>and at least so many deviations. With very many rows, even a trifle is sure.</summary>
    private const double Marked = 0.12;

    /// <summary>Whether any input tells any of the classes from the others.</summary>
    public bool AreDistinct => Offsets.Index().Any(entry => entry.Item.Any(offset => IsClear(entry.Index, offset)));

    /// <summary>Every site counts the same, so that a large one cannot outvote the others.</summary>
    /// <param name="sites">Each must have means of all these classes. An input that one lacks counts as 0 there.</param>
    /// <param name="names">The classes.</param>
    /// <param name="inputs">The inputs.</param>
    public static ClassMeans Of(IReadOnlyList<SiteProfile> sites, string[] names, IReadOnlyList<string> inputs)
    {
        double[][] offsets = [.. names.Select(_ => new double[inputs.Count])];
        double[] noise = new double[names.Length];
        foreach (var site in sites)
        {
            var placeOf = site
                .Inputs.Index()
                .DistinctBy(input => input.Item.Name)
                .ToDictionary(input => input.Item.Name, input => input.Index);
            ClassProfile[] classes = [.. names.Select(name => site.Classes.First(profile => profile.Name == name))];
            for (int input = 0; input < inputs.Count; input++)
            {
                if (!placeOf.TryGetValue(inputs[input], out int place))
                    continue;
                double centre = classes.Average(profile => profile.Offsets[place]);
                foreach (var (index, profile) in classes.Index())
                    offsets[index][input] += (profile.Offsets[place] - centre) / sites.Count;
            }

            double ofCentre = classes.Sum(profile => 1.0 / profile.Rows) / Math.Pow(names.Length, 2);
            foreach (var (index, profile) in classes.Index())
                noise[index] += ((1 - 2.0 / names.Length) / profile.Rows + ofCentre) / Math.Pow(sites.Count, 2);
        }

        return new(names, offsets, noise);
    }

    /// <summary>Whether an offset of a class is beyond chance, and large enough to matter.</summary>
    public bool IsClear(int index, double offset) => Math.Abs(offset) >= Math.Max(Marked, Sure * Math.Sqrt(Noise[index]));

    /// <summary>For each of these classes, the place of the one that is most like it among as many others. No two get the same.</summary>
    public int[] MatchTo(ClassMeans others)
    {
        var pairs =
            from own in Enumerable.Range(0, Names.Length)
            from other in Enumerable.Range(0, Names.Length)
            orderby TensorPrimitives.Distance<double>(Offsets[own], others.Offsets[other])
            select (own, other);
        int[] match = [.. Names.Select(_ => -1)];
        foreach (var (own, other) in pairs)
        {
            if (match[own] < 0 && !match.Contains(other))
                match[own] = other;
        }

        return match;
    }

    /// <summary>The cosine between some of these classes and their matches, each set centred: 1 if they differ in just the same way.</summary>
    /// <param name="others">The other classes.</param>
    /// <param name="match">For each of these classes, a place among the others.</param>
    /// <param name="classes">The places of those to compare.</param>
    public double Likeness(ClassMeans others, int[] match, int[] classes)
    {
        var (own, ownSize) = Joined(classes);
        var (theirs, theirSize) = others.Joined([.. classes.Select(index => match[index])]);
        return TensorPrimitives.Dot<double>(own, theirs) / (ownSize * theirSize);
    }

    /// <summary>Some classes' offsets from their own mean as one vector, and how long that would be without noise.</summary>
    private (double[] Vector, double Size) Joined(int[] classes)
    {
        double[] centre = [.. Offsets[0].Select((_, input) => classes.Average(index => Offsets[index][input]))];
        double[] vector = [.. classes.SelectMany(index => Offsets[index].Zip(centre, (offset, mean) => offset - mean))];
        double squares = TensorPrimitives.SumOfSquares<double>(vector);

        // Many idle inputs would otherwise hide a few that tell. The noise is an upper bound, so it never takes most of the length.
        double ofNoise = centre.Length * classes.Sum(index => Noise[index]);
        return (vector, Math.Sqrt(Math.Max(squares - ofNoise, squares / 2)));
    }
}
